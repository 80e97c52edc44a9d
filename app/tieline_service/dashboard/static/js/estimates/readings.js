// The latest value of every signal, in groups that open on demand, as a plant may have hundreds.

import { el, nowTag, setText } from "../dom.js";
import { reading } from "./rows.js";

export class Readings {
  #groups;
  #onOpen;

  constructor(groups, onOpen) {
    this.#onOpen = onOpen;
    this.#groups = groups.map((group) => this.#group(group));
    this.element = el(
      "div.readings.perishable",
      groups.length > 0 && [nowTag(), ...this.#groups.map(({ element }) => element)],
    );
  }

  show(row) {
    for (const { cells } of this.#groups.filter(({ element }) => element.open)) {
      for (const { signal, value } of cells) setText(value, reading(row, signal));
    }
  }

  #group({ title, signals }) {
    const cells = signals.map((signal) => ({ signal, value: el("span") }));
    const rows = cells.map(({ signal, value }) =>
      el("div", el("dt", signal.name), el("dd", value, " ", el("span.note", signal.unit))),
    );
    const summary = el("summary", title, " ", el("span.note", signals.length));
    const element = el("details", { ontoggle: this.#onOpen }, summary, el("dl", rows));
    return { cells, element };
  }
}
