// The address: "#/" is the fleet, and "#/plants/ID?..." a plant with the choices made in its view.

export const FLEET = "#/";

export function plantLink(id) {
  return `#/plants/${encodeURIComponent(id)}`;
}

export function currentRoute() {
  const [, id, query] = location.hash.match(/^#\/plants\/(\w[\w.-]*)\/?(?:\?(.*))?$/) ?? [];
  return { id: id ?? null, choices: new URLSearchParams(query) };
}

/** Puts a choice in the address without navigating, so that a bookmark or a reload keeps it. */
export function remember(name, values) {
  const { id, choices } = currentRoute();
  choices.delete(name);
  for (const value of values) choices.append(name, value);
  history.replaceState(null, "", `${plantLink(id)}?${choices}`);
}
