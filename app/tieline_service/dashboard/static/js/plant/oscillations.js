// The oscillations that are going on: how large each is, and where it comes from.

import { card, el, facts, fill } from "../dom.js";
import { number, quantity } from "../format.js";
import { timestamp } from "../time.js";

const MOST_BARS = 8;

export class OscillationsPanel {
  #list = el("div.oscillations");
  #shown = null;

  element = card("Oscillations", el("span.note", "Amplitudes are half of the swing"), this.#list);

  /** `alarms` are those of the plant's status. */
  show(alarms) {
    const oscillations = alarms.filter((alarm) => alarm.kind === "peak");
    const text = JSON.stringify(oscillations);
    if (text === this.#shown) return;
    this.#shown = text;
    const none = el("p.blank", "No oscillation alarm is up.");
    fill(this.#list, oscillations.length ? oscillations.map(oscillation) : none);
  }
}

function oscillation(alarm) {
  const tone = alarm.level === "alarm" ? "bad" : "warn";
  const { flows = [], parameters = [] } = alarm.evidence ?? {};
  const named = alarm.source?.name;
  return el(
    "article",
    el(
      "h3",
      el("span.dot", { "data-tone": tone }, `${number(alarm.freq)} Hz on ${alarm.input}`),
      el("span.tag", alarm.level),
      !alarm.confirmed && el("span.tag", "unconfirmed: its data are lost or frozen"),
    ),
    facts([
      ["Amplitude", quantity(alarm.amplitude, alarm.unit)],
      ["Peak", quantity(alarm.peak, alarm.unit)],
      ["Since", timestamp(alarm.since)],
      ["Source", named ?? "unknown"],
    ]),
    el("p", alarm.source?.message ?? whyUnknown(alarm)),
    bars("Energy that enters (left) or leaves (right) the bus, in MW rad/s", flows, "flow", named),
    bars("Swing of set points and loads, over their usual drift", parameters.slice(0, 4), "swing", named),
  );
}

function whyUnknown({ evidence }) {
  if (evidence) return "No flow of energy stands out so far.";
  return "Finding the source takes a branch's voltage and current phasors, or a grid model.";
}

/** A bar for each row's `field`, to either side of the middle if it is a flow. */
function bars(caption, rows, field, named) {
  if (!rows.length) return null;
  const largest = Math.abs(rows[0][field]) || 1;
  const zero = field === "flow" ? 50 : 0;
  const items = rows.slice(0, MOST_BARS).flatMap((row) => {
    const length = ((100 - zero) * row[field]) / largest;
    const isNamed = row.name === named || row.name.startsWith(`${named}_`);
    const bar = el(isNamed ? "i.named" : "i");
    bar.style.marginLeft = `${zero + Math.min(length, 0)}%`;
    bar.style.width = `${Math.abs(length)}%`;
    return [el("span", row.name), el(zero ? "div.sided" : "div", bar), el("span", number(row[field]))];
  });
  return el("figure", el("figcaption.note", caption), el("div.bars", items));
}
