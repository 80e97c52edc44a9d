// A plant's status in words, the same in every view.

import { el, fill } from "../dom.js";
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

export const CHANNEL_STATES = {
  ok: "OK",
  missing: "Missing",
  out_of_range: "Out of range",
  frozen: "Frozen",
  dropped: "Dropped",
};

/** All that applies to a plant, the most urgent first: one in alarm may be silent or degraded too. */
export function conditionsOf(status) {
  if (!(status?.health in HEALTH)) return ["unknown"];
  const applying = new Set([status.health, ...(status.conditions ?? [])]);
  // What was wrong with the last frames is old news once they have stopped.
  if (applying.has("silent")) applying.delete("degraded");
  return Object.keys(HEALTH).filter((each) => applying.has(each));
}

/** Nothing is called healthy on the strength of an old answer. */
export function healthOf(plant, fleet) {
  return fleet.state === "online" ? conditionsOf(plant?.status) : ["stale"];
}

export function badge() {
  return el("span.badges");
}

export function showHealth(node, conditions) {
  if (node.dataset.conditions === conditions.join()) return;
  node.dataset.conditions = conditions.join();
  const looks = conditions.map((each) => HEALTH[each]);
  fill(
    node,
    looks.map(([label, tone]) => el("span.badge", { "data-tone": tone }, label)),
  );
}

/** Each channel that is not OK, with its state unless it is just missing. */
export function faultTexts({ faults = {}, missing }) {
  const states = { ...Object.fromEntries(missing.map((name) => [name, "missing"])), ...faults };
  return Object.entries(states).map(([name, state]) =>
    state === "missing" ? name : `${name} ${CHANNEL_STATES[state].toLowerCase()}`,
  );
}

/** The status's problem, but for the count of missing channels, which every view lists by name. */
export function problemText(status) {
  return (status?.problem ?? "").replace(/ ?\d+ of \d+ channels are missing\.$/, "");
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

/** What an alarm is about, in words that hold for as long as it does. */
export function alarmSubject({ kind, freq, input }) {
  if (kind === "damping") return `Low damping of the mode at ${number(freq)} Hz`;
  return `${kind === "peak" ? "Oscillation at" : "Strong activity around"} ${number(freq)} Hz on ${input}`;
}

/** With its present figures. */
export function alarmText(alarm, units = new Map()) {
  if (alarm.kind === "damping") {
    return `The mode at ${number(alarm.freq)} Hz has only ${number(100 * alarm.damping, 2)}% damping`;
  }
  const amplitude = quantity(alarm.amplitude, alarm.unit ?? units.get(alarm.input));
  return `${alarmSubject(alarm)}, amplitude ${amplitude}`;
}
