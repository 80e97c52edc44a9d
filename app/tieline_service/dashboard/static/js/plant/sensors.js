// Each channel's measured and expected value, and its state. Rows are edited in place after each poll.

import { card, el, setText, table } from "../dom.js";
import { ago, duration, number, toStep, UNKNOWN } from "../format.js";
import { orNothing, plantPath, request } from "../service/api.js";
import { CHANNEL_STATES } from "../views/health.js";

const COLUMNS = ["Channel", "State", "Measured", "Expected", "Residual", "Complete", "Last value"];
// In standard deviations of the noise.
const LARGE_RESIDUAL = 4;

export class SensorsPanel {
  #model;
  #rows = new Map();
  #body = el("tbody");
  #tally = el("span.note");
  #isAsking = false;

  constructor(model) {
    this.#model = model;
    const note = "A residual is measured less expected, in standard deviations of the channel's noise.";
    const unchecked =
      model.outputs.length <= model.inputs.length &&
      " With no more outputs than inputs, the estimate can follow a wrong value and leave no residual.";
    const figures = el("div.scrolling", { tabindex: 0 }, table(COLUMNS, this.#body));
    this.element = card("Sensors", this.#tally, figures, el("p.note", note, unchecked));
    this.element.classList.add("sensors", "perishable");
  }

  async refresh() {
    if (this.#isAsking) return;
    this.#isAsking = true;
    const answer = await request(`${plantPath(this.#model.id)}/sensors`).catch(orNothing);
    this.#isAsking = false;
    if (answer) this.#show(answer.sensors);
  }

  /** Those in trouble come first, and the sort is stable. */
  #show(sensors) {
    const isWell = ({ state }) => state === "ok";
    sensors
      .toSorted((one, other) => isWell(one) - isWell(other))
      .forEach((sensor, index) => {
        if (!this.#rows.has(sensor.name)) this.#rows.set(sensor.name, new Row(sensor.name));
        const row = this.#rows.get(sensor.name);
        row.show(sensor, this.#model.units.get(sensor.name) ?? "");
        const there = this.#body.children[index];
        if (there !== row.element) this.#body.insertBefore(row.element, there ?? null);
      });
    const hasBegun = sensors.some(({ state, measured }) => measured != null || state !== "ok");
    setText(this.#tally, hasBegun ? `${sensors.filter(isWell).length} of ${sensors.length} OK` : "");
  }
}

class Row {
  #state = el("span.state");
  #cells = COLUMNS.slice(2).map(() => el("td"));

  constructor(name) {
    this.element = el("tr", el("th", { scope: "row" }, name), el("td", this.#state), this.#cells);
  }

  show({ state, measured, expected, residual, completeness, age, noise, period }, unit) {
    const isWaiting = state === "ok" && measured == null;
    setText(this.#state, isWaiting ? "Waiting" : CHANNEL_STATES[state]);
    this.#state.dataset.tone = isWaiting ? "idle" : state === "ok" ? "good" : "warn";
    const value = (each) => (each == null ? UNKNOWN : `${toStep(each, noise)} ${unit}`.trimEnd());
    const texts = [
      value(measured),
      value(expected),
      residual == null ? UNKNOWN : `${Math.abs(residual) < 100 ? residual.toFixed(1) : number(residual)} σ`,
      isWaiting ? UNKNOWN : `${Math.floor(100 * completeness + 0.05)}%`,
      period ? `${ago(age)}, every ${duration(period)}` : ago(age),
    ];
    texts.forEach((text, index) => setText(this.#cells[index], text));
    this.#cells[2].classList.toggle("large", Math.abs(residual) > LARGE_RESIDUAL);
  }
}
