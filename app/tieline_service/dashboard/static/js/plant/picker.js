// Chooses the signals to plot, by name, among what may be hundreds.

import { button, el, setText } from "../dom.js";

export const MOST_SIGNALS = 8;

export class SignalPicker {
  #chosen;
  #onChange;
  #entries;
  #tally = el("span.note", { role: "status" });
  #filter = el("input", {
    type: "search",
    placeholder: "Filter by name or unit",
    "aria-label": "Filter signals",
    oninput: () => this.#show(),
  });

  constructor(model, chosen, onChange) {
    this.#chosen = new Set(chosen);
    this.#onChange = onChange;
    this.#entries = model.signals.map((signal) => this.#entry(signal));
    const groups = [this.#group("Boundary inputs", "input"), this.#group("States", "state")];
    const clear = button("Clear", () => this.#change(() => this.#chosen.clear()));
    const done = button("Done", () => this.element.close(), { class: "primary" });
    const footer = el("div.tools", this.#tally, clear, done);
    const body = el("div", el("h2", "Choose signals"), this.#filter, el("div.choices", groups), footer);
    this.element = el("dialog.picker", { "aria-label": "Choose signals" }, body);
  }

  open() {
    this.#show();
    this.element.showModal();
  }

  #entry(signal) {
    const toggle = () => this.#chosen.delete(signal) || this.#chosen.add(signal);
    const box = el("input", { type: "checkbox", onchange: () => this.#change(toggle) });
    const blind = signal.isBlind && el("span.tag", "blind");
    return {
      signal,
      box,
      label: el("label", box, el("span", signal.name), el("span.note", signal.unit), blind),
    };
  }

  #group(title, kind) {
    const labels = this.#entries.filter(({ signal }) => signal.kind === kind).map(({ label }) => label);
    return labels.length > 0 && el("fieldset", el("legend", title), labels);
  }

  #change(edit) {
    edit();
    this.#show();
    this.#onChange([...this.#chosen].sort((one, other) => one.index - other.index));
  }

  #show() {
    const wanted = this.#filter.value.trim().toLowerCase();
    for (const { signal, box, label } of this.#entries) {
      box.checked = this.#chosen.has(signal);
      box.disabled = !box.checked && this.#chosen.size >= MOST_SIGNALS;
      label.hidden = !`${signal.name} ${signal.unit}`.toLowerCase().includes(wanted);
    }
    setText(this.#tally, `${this.#chosen.size} chosen, of ${MOST_SIGNALS} at most`);
  }
}
