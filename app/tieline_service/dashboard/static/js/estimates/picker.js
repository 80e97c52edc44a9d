// Chooses the signals to plot, by name, among what may be hundreds.

import { button, el, openDialog, setText } from "../dom.js";

export const MOST_SIGNALS = 8;

export function openPicker(owner, model, chosen, onChange) {
  new SignalPicker(owner, model, chosen, onChange);
}

class SignalPicker {
  #chosen;
  #onChange;
  #entries;
  #groups;
  #tally = el("span.note", { role: "status" });
  #filter = el("input", {
    type: "search",
    placeholder: "Filter by name or unit",
    "aria-label": "Filter signals",
    oninput: () => this.#show(),
  });

  constructor(owner, model, chosen, onChange) {
    this.#chosen = new Set(chosen);
    this.#onChange = onChange;
    this.#entries = model.signals.map((signal) => this.#entry(signal));
    const ofKind = (wanted) => model.signals.filter(({ kind }) => kind === wanted);
    this.#groups = [
      ...model.groups.map(({ title, signals }) => this.#group(title, signals)),
      this.#group("Boundary inputs", ofKind("input")),
      this.#group("States", ofKind("state")),
    ];
    const clear = button("Clear", () => this.#change(() => this.#chosen.clear()));
    const done = button("Done", () => dialog.close(), { class: "primary" });
    const footer = el("div.tools", this.#tally, clear, done);
    const body = el("div", this.#filter, el("div.choices", this.#groups), footer);
    this.#show();
    const dialog = openDialog("Choose signals", body, owner);
    dialog.classList.add("picker");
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

  #group(title, signals) {
    const labels = this.#entries.filter(({ signal }) => signals.includes(signal)).map(({ label }) => label);
    return el("fieldset", el("legend", title), labels);
  }

  #change(edit) {
    edit();
    this.#show();
    this.#onChange(this.#entries.map(({ signal }) => signal).filter((signal) => this.#chosen.has(signal)));
  }

  #show() {
    const wanted = this.#filter.value.trim().toLowerCase();
    for (const { signal, box, label } of this.#entries) {
      box.checked = this.#chosen.has(signal);
      box.disabled = !box.checked && this.#chosen.size >= MOST_SIGNALS;
      label.hidden = !`${signal.name} ${signal.unit}`.toLowerCase().includes(wanted);
    }
    for (const group of this.#groups) group.hidden = !group.querySelector("label:not([hidden])");
    setText(this.#tally, `${this.#chosen.size} chosen, of ${MOST_SIGNALS} at most`);
  }
}
