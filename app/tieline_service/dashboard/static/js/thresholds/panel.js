// The thresholds of a plant's alarms, with their units and defaults.

import { button, card, el, fill, setText, table } from "../dom.js";
import { number } from "../format.js";
import { asProblem, plantPath, Problem, request } from "../service/api.js";
import { ThresholdsEditor } from "./editor.js";
import { ENABLED, generalThresholds } from "./settings.js";

// A default floor follows the level of its signal.
const REFRESH_MILLISECONDS = 60_000;

export class ThresholdsPanel {
  #model;
  #body = el("div.pair");
  #problem = el("p.error");
  #readAt = 0;

  constructor(model, fleet) {
    this.#model = model;
    const edit = fleet.may("edit") && button("Edit", () => this.#edit(fleet));
    this.element = card("Thresholds", edit, this.#problem, this.#body);
    this.element.classList.add("thresholds");
  }

  /** After each poll of the fleet. */
  async refresh() {
    if (Date.now() - this.#readAt < REFRESH_MILLISECONDS) return;
    this.#readAt = Date.now();
    const answers = await this.#read();
    if (answers) this.#show(...answers);
  }

  /** The plant's description and the schema of its thresholds, or null. */
  async #read() {
    const paths = [plantPath(this.#model.id), "dashboard/thresholds"];
    const answers = await Promise.all(paths.map((path) => request(path))).catch(asProblem);
    const hasFailed = answers instanceof Problem;
    setText(this.#problem, hasFailed ? `The thresholds could not be read. ${answers.message}` : "");
    return hasFailed ? null : answers;
  }

  async #edit(fleet) {
    const answers = await this.#read();
    if (answers && !document.querySelector("dialog[open]")) new ThresholdsEditor(fleet, ...answers);
  }

  #show({ plant, floors }, schema) {
    const general = generalThresholds(schema).map((threshold) =>
      row(threshold.label, threshold.textIn(plant) || threshold.usual, threshold.usual, threshold.unit),
    );
    const floorText = (floor) => (floor == null ? "none" : number(floor));
    const bySignal = floors.map((each) =>
      row(each.signal, floorText(each.floor), floorText(each.default), each.unit),
    );
    const explanation = "An oscillation raises an alarm only if its amplitude is above its signal's floor.";
    fill(
      this.#body,
      figures("Setting", [row(ENABLED.label, ENABLED.textIn(plant), "on", ""), general]),
      el("div", figures("Floor of", bySignal), el("p.note", explanation)),
    );
  }
}

function figures(subject, rows) {
  return el(
    "div.scrolling",
    { tabindex: 0 },
    table([subject, "In force", "Default", "Unit"], el("tbody", rows)),
  );
}

/** A value that differs from its default stands out. */
function row(label, value, usual, unit) {
  const inForce = el("td", value === usual ? value : el("strong", value));
  return el("tr", el("th", { scope: "row" }, label), inForce, el("td.note", usual), el("td.note", unit));
}
