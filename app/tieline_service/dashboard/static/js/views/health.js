// A plant's status in words, the same in every view.

import { el, setText } from "../dom.js";
import { ago, number, quantity, UNKNOWN } from "../format.js";

/** The label and tone of each health, the most urgent first. */
export const HEALTH = {
  failed: ["Failed", "bad"],
  alarm: ["Alarm", "bad"],
  silent: ["Silent", "warn"],
  degraded: ["Degraded", "warn"],
  starting: ["Starting", "idle"],
  waiting: ["Waiting", "idle"],
  ok: ["OK", "good"],
  stale: ["Stale", "idle"],
  unknown: ["No status", "idle"],
};

/** Nothing is called healthy on the strength of an old answer. */
export function healthOf(plant, fleet) {
  if (fleet.state !== "online") return "stale";
  return plant?.status?.health in HEALTH ? plant.status.health : "unknown";
}

export function badge() {
  return el("span.badge");
}

export function showHealth(node, health) {
  const [label, tone] = HEALTH[health];
  setText(node, label);
  if (node.dataset.tone !== tone) node.dataset.tone = tone;
}

/** A plant that is opening, moving between nodes or failed has a status, but no figures in it. */
export function isRunning(status) {
  return Boolean(status) && !["starting", "failed"].includes(status.health);
}

export function rateText(status) {
  if (!status?.nominal_rate) return UNKNOWN;
  return `${status.rate < 10 ? number(status.rate, 2) : Math.round(status.rate)} of ${number(status.nominal_rate)} /s`;
}

export function lastFrameText(status, fleet) {
  if (!isRunning(status)) return UNKNOWN;
  return ago(status.age == null ? null : status.age + fleet.age);
}

export function alarmText(alarm, units = new Map()) {
  const what = alarm.kind === "peak" ? "Oscillation at" : "Strong activity around";
  const amplitude = quantity(alarm.amplitude, units.get(alarm.input));
  return `${what} ${number(alarm.freq)} Hz on ${alarm.input}, amplitude ${amplitude}`;
}
