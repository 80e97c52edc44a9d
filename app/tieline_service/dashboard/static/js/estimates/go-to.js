// Asks which time to show.

import { button, el, field, openDialog, select } from "../dom.js";
import { duration } from "../format.js";
import { timeChoice } from "../route.js";
import { currentZone, fromWallClock, isDate, setZone, wallClock } from "../time.js";
import { zoneOptions } from "../views/zone.js";
import { lengthsFor, Span } from "./span.js";

// The share of the span that lies after the time.
const PLACES = [
  [0.5, "around that time"],
  [1, "from that time on"],
  [0, "up to that time"],
];

export function openGoTo(owner, model, axis) {
  const [from, to] = axis.range;
  const t = axis.span.isLive ? to : (from + to) / 2;
  const hasDates = isDate(t);
  const time = hasDates
    ? el("input", {
        type: "datetime-local",
        step: 1,
        value: wallClock(t).slice(0, 19),
        min: "1974-01-01T00:00",
        max: "9000-01-01T00:00",
      })
    : el("input", { type: "number", step: "any", value: Math.round(t) });
  time.required = true;
  const zone = select(zoneOptions(), currentZone());
  const length = lengthSelect(model, axis.span);
  const place = select(PLACES, 0.5);

  function submit(event) {
    event.preventDefault();
    const at = hasDates ? fromWallClock(time.value, zone.value) : time.valueAsNumber;
    const seconds = Number(length.value);
    dialog.close();
    axis.go(new Span(model, seconds, at + seconds * Number(place.value)), { at: timeChoice(at) });
    setZone(zone.value);
  }

  const form = el(
    "form",
    { onsubmit: submit },
    el(
      "div.fields",
      field(hasDates ? "Date and time" : "Seconds", time),
      hasDates && field("Time zone", zone),
    ),
    el("div.fields", field("Length", length), field("Position", place)),
    el(
      "div.tools",
      button("Cancel", () => dialog.close()),
      el("button.primary", "Show"),
    ),
  );
  const dialog = openDialog("Go to time", form, owner);
}

/** It opens on the length nearest to that on the screen. */
function lengthSelect(model, { seconds }) {
  const lengths = lengthsFor(model);
  const chosen = lengths.find((length) => length > 0.99 * seconds) ?? lengths.at(-1);
  return select(
    lengths.map((length) => [length, duration(length)]),
    chosen,
  );
}
