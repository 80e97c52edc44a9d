// The choice between UTC and the browser's own time zone.

import { select } from "../dom.js";
import { currentZone, setZone } from "../time.js";

export function zoneOptions() {
  const place = Intl.DateTimeFormat().resolvedOptions().timeZone.split("/").at(-1).replaceAll("_", " ");
  return [
    ["utc", "UTC"],
    ["local", `Local (${place})`],
  ];
}

export function zoneSelect() {
  const onchange = () => setZone(element.value);
  const element = select(zoneOptions(), currentZone(), { "aria-label": "Times are shown in", onchange });
  addEventListener("zonechange", () => (element.value = currentZone()));
  return element;
}
