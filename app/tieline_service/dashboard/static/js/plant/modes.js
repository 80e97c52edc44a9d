// The mode meter: each mode's frequency, damping with its error bar, and shape.

import { Pacer } from "../charts/pacer.js";
import { card, el, fill, svg, table } from "../dom.js";
import { number, quantity } from "../format.js";
import { orNothing } from "../service/api.js";
import { readRecords } from "../service/history.js";
import { clock } from "../time.js";

const COLUMNS = ["Frequency", "Damping", "Shape", "From"];
const MOST_ARROWS = 6;
const RADIUS = 30;
// The meter reports after this many seconds or frames, whichever is longer.
const [REPORT_SECONDS, REPORT_FRAMES] = [5, 30];

export class ModesPanel {
  #model;
  #body = el("div.modes");
  #record = null;
  #poor = [];
  #shown = null;
  #pacer = new Pacer(() => this.#draw());

  element = card("Modes", el("span.note", "Damping ± one error bar"), this.#body);

  constructor(model) {
    this.#model = model;
    this.#draw();
  }

  /** The last record since `firstSeq`, unless a live one comes first. */
  async readLatest(status, firstSeq, signal) {
    if (!status) return;
    const { id, dt } = this.#model;
    const before = this.#record;
    const after = Math.max(
      status.seq - 3 * Math.ceil(Math.max(REPORT_SECONDS / dt, REPORT_FRAMES)),
      firstSeq - 1,
    );
    const records = await readRecords(id, { topic: "modes", after }, signal).catch(orNothing);
    if (records?.length && this.#record === before) this.add(records.at(-1));
  }

  add(record) {
    this.#record = record;
    this.#pacer.request();
  }

  /** `alarms` are those of the plant's status. */
  show(alarms) {
    this.#poor = alarms.filter((alarm) => alarm.kind === "damping").map((alarm) => alarm.freq);
    this.#pacer.request();
  }

  #draw() {
    const { modes = [], forced = [], confirmed = true } = this.#record ?? {};
    const text = JSON.stringify([modes, forced, confirmed, this.#poor]);
    if (text === this.#shown) return;
    this.#shown = text;
    const rows = modes.map((mode) => row(mode, this.#poor));
    const none = "No mode can be measured so far. That takes a disturbance, or several minutes of data.";
    const steady = forced.map((freq) => `${number(freq)} Hz`).join(", ");
    fill(
      this.#body,
      rows.length ? table(COLUMNS, el("tbody", rows)) : el("p.blank", none),
      forced.length > 0 && el("p.note", `Set apart as forced: ${steady}.`),
      !confirmed && el("p.note", "The measurements are lost or frozen, so these figures stand still."),
    );
  }
}

function row(mode, poor) {
  const isPoor = poor.some((freq) => Math.abs(freq - mode.freq) < 0.1 * freq);
  const damping = `${(100 * mode.damping).toFixed(1)}% ± ${(100 * mode.damping_std).toFixed(1)}`;
  return el(
    "tr",
    el("td", `${number(mode.freq)} Hz`),
    el("td", isPoor ? el("strong.dot", { "data-tone": "bad" }, `${damping}, poor`) : damping),
    el("td", shape(mode)),
    el("td", `${mode.method}, ${clock(mode.t)}`),
  );
}

/** Signals that swing against each other point opposite ways. Only those in one unit can share a scale. */
function shape(mode) {
  const { unit } = mode.shape[mode.signal];
  const parts = Object.entries(mode.shape)
    .filter(([, part]) => part.unit === unit)
    .sort(([, one], [, other]) => other.amplitude - one.amplitude)
    .slice(0, MOST_ARROWS);
  const arrows = parts.map(([name, { amplitude, phase }]) => {
    const length = (RADIUS * amplitude) / parts[0][1].amplitude;
    const tip = { x2: length, transform: `rotate(${-phase})` };
    return svg("line", tip, svg("title", `${name}: ${quantity(amplitude, unit)} at ${Math.round(phase)}°`));
  });
  const names = (keep) => parts.filter(([, part]) => keep(Math.abs(part.phase))).map(([name]) => name);
  const opposed = names((phase) => phase > 90);
  const words =
    names((phase) => phase <= 90).join(", ") + (opposed.length ? ` against ${opposed.join(", ")}` : "");
  const box = { viewBox: "-32 -32 64 64", role: "img", "aria-label": words };
  return el("div.shape", svg("svg", box, svg("circle", { r: RADIUS }), arrows), el("span", words));
}
