// Which signals are plotted, and how the address says so.

import { MOST_SIGNALS } from "./picker.js";

const KINDS = ["signal", "state", "input"];

/** Those that the address names. If it names none, the plant's usual ones, led by any that are in alarm. */
export function chosenSignals(model, choices, alarms) {
  const named = [...choices].flatMap(([kind, name]) =>
    model.signals.filter((signal) => signal.kind === kind && signal.name === name),
  );
  if (named.length) return [...new Set(named)].slice(0, MOST_SIGNALS);
  const urgent = alarms.toSorted((one, other) => (other.level === "alarm") - (one.level === "alarm"));
  const leading = [...choices.getAll("on"), ...urgent.map(({ input }) => input)];
  const first = new Set(leading.flatMap((name) => model.signalsShowing(name)));
  const usual = model.defaultSignals;
  return [...new Set([...first, ...usual])].slice(
    0,
    Math.min(Math.max(usual.length, first.size), MOST_SIGNALS),
  );
}

export function signalChoices(signals) {
  const namesOf = (wanted) => signals.filter(({ kind }) => kind === wanted).map(({ name }) => name);
  return Object.fromEntries(KINDS.map((kind) => [kind, namesOf(kind)]));
}
