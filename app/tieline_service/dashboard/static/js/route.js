// The address: "#/" is the fleet, "#/alarms" and the like are lists, and "#/plants/ID" is a plant.
// The choices made in a view follow a "?", so that a bookmark or a shared link restores them.

import { toQuery } from "./service/api.js";
import { toIso } from "./time.js";

export const FLEET = "#/";

export function link(path, choices = {}) {
  const query = toQuery(choices).toString().replaceAll("%3A", ":");
  return `#/${path}${query && "?"}${query}`;
}

export function plantLink(id, choices) {
  return link(`plants/${encodeURIComponent(id)}`, choices);
}

/** To the plots around the time `t`, led by the signal that an event or an alarm names. */
export function momentLink(id, t, { signal, input, freq } = {}) {
  return plantLink(id, { at: timeChoice(t), on: signal ?? input, hz: freq?.toPrecision(2) });
}

export function timeChoice(t) {
  return toIso(t).replace(/\.?0*(Z?)$/, "$1");
}

/** `id` is null unless the view is a plant's. */
export function currentRoute() {
  const [, path = "", query] = location.hash.match(/^#\/([^?]*?)\/?(?:\?(.*))?$/) ?? [];
  const [, id = null] = path.match(/^plants\/(\w[\w.-]*)$/) ?? [];
  return { path, id, choices: new URLSearchParams(query) };
}

/** The current address with other choices. Each is a value, a list, or null to drop it. */
export function linkWith(changes) {
  const { path, choices } = currentRoute();
  const kept = Object.fromEntries([...choices.keys()].map((name) => [name, choices.getAll(name)]));
  return link(path, { ...kept, ...changes });
}

/** Puts choices in the address without navigating, and without a step for the back button. */
export function remember(changes) {
  history.replaceState(null, "", linkWith(changes));
}
