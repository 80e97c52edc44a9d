// An event in words and colour, the same in every view.

import { el } from "../dom.js";
import { momentLink } from "../route.js";
import { timestamp } from "../time.js";

const BAD = ["oscillation", "oscillation_grew", "low_damping_grew", "plant_failed"];
const WARNINGS = [
  "low_damping",
  "feed_silent",
  "sensor_dead",
  "sensor_frozen",
  "sensor_retried",
  "out_of_range",
  "bad_data",
  "model_mismatch",
  "wrong_rate",
  "switching",
  "not_converged",
  "implausible_constant",
  "estimator_restarted",
  "plant_degraded",
];

export function eventTone({ code }) {
  if (BAD.includes(code)) return "bad";
  if (WARNINGS.includes(code)) return "warn";
  return /_(cleared|back|recovered)$/.test(code) ? "good" : "idle";
}

export function eventTitle(event) {
  return el("strong.dot.event", { "data-tone": eventTone(event) }, event.code.replaceAll("_", " "));
}

/** A time as a link to the plots of that moment. `subject` is the event or the alarm. */
export function moment(plantId, t, subject) {
  return el(
    "a.moment",
    { href: momentLink(plantId, t, subject), title: "Show the plots of this moment" },
    timestamp(t),
  );
}

/** An event of a plant that has had no frame has only the time at which it was recorded. */
export function eventTime(plantId, event) {
  return event.t == null ? timestamp(event.recorded) : moment(plantId, event.t, event);
}

export function eventItem(plantId, event) {
  return el("li", eventTitle(event), el("span.note", eventTime(plantId, event)), el("p", event.message));
}
