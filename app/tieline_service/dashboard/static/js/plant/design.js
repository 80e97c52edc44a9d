// The design report: what the estimator can and cannot know about this plant.

import { card, el, facts, table } from "../dom.js";
import { count, duration, number, some } from "../format.js";
import { poleZeroMaps } from "./pole-zero.js";

const METHODS = {
  outer: "Outer factor",
  high_d: "High-variance Kalman",
  sise: "Classical SISE",
  random_walk: "Random walk",
};

export function designReport(model) {
  const { design, states, inputs, outputs } = model;
  const overview = facts([
    ["Method", METHODS[design.method] ?? design.method],
    ["States", states.length],
    ["Inputs", inputs.length],
    ["Outputs", outputs.length],
    ["Lag", count(design.lag, "frame")],
    ["Estimator radius", number(design.estimator_radius, 6)],
  ]);
  const warnings = design.warnings.map(({ message }) => el("p.notice", { "data-tone": "warn" }, message));
  const maps = states.length > 0 && poleZeroMaps(design.poles, design.zeros);
  const body = el(
    "div.stack",
    overview,
    el("p", design.reason),
    el("p", blindness(model)),
    warnings,
    maps,
    accuracy(model),
  );
  return card("Design", el("span.note", `Revision ${model.revision}`), body);
}

function blindness({ design, states, dt }) {
  const blind = design.blind_states;
  if (!states.length)
    return "The plant is static: it has no states, and each frame gives its inputs directly.";
  if (!blind.length)
    return "No state is blind: the live estimate of each is about as good as the noise allows.";
  const subject = `${count(blind.length, "state")} of ${states.length} ${blind.length === 1 ? "is" : "are"} blind`;
  const remedy = design.lag ? `; the settled estimate waits ${duration(design.lag * dt)} for it` : "";
  return (
    `${subject} (${some(blind, 4)}): part of what the boundary does there reaches the sensors late or never, ` +
    `so no live estimate can have it${remedy}.`
  );
}

function accuracy({ signals }) {
  const rows = signals.map((signal) =>
    el(
      "tr",
      el("th", { scope: "row" }, signal.name, " ", signal.isBlind && el("span.tag", "blind")),
      [number(signal.liveStd, 2), number(signal.settledStd, 2), signal.unit].map((text) => el("td", text)),
    ),
  );
  const figures = el(
    "div.scrolling",
    { tabindex: 0 },
    table(["Signal", "Live σ", "Settled σ", "Unit"], el("tbody", rows)),
  );
  return el("details", el("summary", "Expected accuracy of each signal"), figures);
}
