// Edits a plant's thresholds and description. Only the fields that the user has changed are written, and only
// onto the revision that they have seen, so nobody's change is lost.

import { button, el, fill, openDialog, select, setText } from "../dom.js";
import { asProblem, plantPath, Problem, request } from "../service/api.js";
import { DESCRIPTION, ENABLED, floorThresholds, generalThresholds } from "./settings.js";

const SAVE_SECONDS = 600;

export class ThresholdsEditor {
  #fleet;
  #description;
  #inputs = [];
  #errors = el("div.errors", { role: "alert" });
  #save = el("button.primary", "Save");
  #dialog;

  /** Opens at once. `description` is the plant's, and `schema` that of the keys under "alarms". */
  constructor(fleet, description, schema) {
    this.#fleet = fleet;
    this.#description = description;
    const { plant, floors } = description;
    const { byUnit, bySignal } = floorThresholds(plant, floors);
    const inputs = (settings) => settings.map((setting) => this.#add(setting));
    const group = (title, settings) =>
      settings.length > 0 && el("fieldset", el("legend", title), inputs(settings));
    const fields = el(
      "div.settings",
      inputs([DESCRIPTION, ENABLED]),
      group("Floors: the least amplitude that raises an alarm", byUnit),
      group("Levels and limits", generalThresholds(schema)),
      group("Floors of single signals", bySignal),
    );
    const form = el(
      "form",
      { onsubmit: (event) => this.#submit(event) },
      el(
        "p.note",
        'An empty field takes its default. A floor or an RMS limit may be "off". The estimator runs on.',
      ),
      fields,
      this.#errors,
      el(
        "div.tools",
        button("Cancel", () => this.#dialog.close()),
        this.#save,
      ),
    );
    this.#dialog = openDialog(`Thresholds of ${description.id}`, form);
    this.#dialog.classList.add("editor");
  }

  #add(setting) {
    this.#inputs.push(new SettingInput(setting, this.#description.plant));
    return this.#inputs.at(-1).element;
  }

  async #submit(event) {
    event.preventDefault();
    const changed = this.#inputs.filter((input) => input.isChanged);
    for (const input of this.#inputs)
      input.showError(input.isChanged ? input.setting.objection(input.text) : "");
    if (this.#inputs.some((input) => input.hasError)) return this.#refuse();
    if (!changed.length) return this.#dialog.close();
    const { id, revision } = this.#description;
    const plant = structuredClone(this.#description.plant);
    for (const { setting, text } of changed) setting.putIn(plant, text);
    const options = { method: "PUT", body: JSON.stringify(plant), headers: { "If-Match": `"${revision}"` } };
    this.#save.disabled = true;
    const answer = await request(plantPath(id), { ...options, seconds: SAVE_SECONDS }).catch(asProblem);
    if (answer instanceof Problem) await this.#explain(answer);
    else this.#dialog.close();
    this.#save.disabled = false;
    this.#fleet.refresh();
  }

  async #explain(problem) {
    if (problem.code === "revision_changed") return this.#takeNewRevision();
    const unplaced = problem.errors.filter(({ field, message }) => {
      const input = this.#inputs.find(({ setting }) => setting.field === field);
      input?.showError(message);
      return !input;
    });
    const texts = unplaced.map(({ field, message }) => `${field}: ${message}`);
    this.#refuse(problem.errors.length ? texts : [problem.message]);
  }

  /** Shows what the other person changed, and keeps what this one typed. */
  async #takeNewRevision() {
    const description = await request(plantPath(this.#description.id)).catch(asProblem);
    if (description instanceof Problem) return this.#refuse([description.message]);
    this.#description = description;
    const news = this.#inputs.map((input) => input.moveTo(description.plant)).filter(Boolean);
    this.#refuse([
      `Someone has changed this plant since you opened the form, to revision ${description.revision}.`,
      ...news,
      "What you typed is kept. Check it, and save again.",
    ]);
  }

  #refuse(texts = []) {
    const wrong = this.#inputs.filter((input) => input.hasError);
    const advice = wrong.length > 0 && " Correct the marked fields.";
    fill(
      this.#errors,
      el("p", el("strong", "Nothing was saved."), advice),
      texts.map((text) => el("div", text)),
    );
    wrong[0]?.focus();
  }
}

class SettingInput {
  #stored;
  #control;
  #error = el("p.error");

  constructor(setting, plant) {
    const { label, options, usual, unit } = setting;
    this.setting = setting;
    if (options) this.#control = select(options.map((option) => [option, option]));
    else if (setting === DESCRIPTION) this.#control = el("textarea", { rows: 2 });
    else this.#control = el("input", { placeholder: usual, spellcheck: "false", autocomplete: "off" });
    this.#control.setAttribute("aria-label", label);
    this.#show(setting.textIn(plant));
    const notes = usual && [el("span", unit), el("span.note", `Default: ${usual}`)];
    this.element = el("label.setting", el("span", label), this.#control, notes, this.#error);
  }

  get text() {
    return this.#control.value.trim();
  }

  get isChanged() {
    return this.text !== this.#stored;
  }

  get hasError() {
    return this.#error.textContent !== "";
  }

  showError(text) {
    setText(this.#error, text);
    this.#control.setAttribute("aria-invalid", String(this.hasError));
  }

  focus() {
    this.#control.focus();
    this.element.scrollIntoView({ block: "center" });
  }

  /** Follows a newer document, unless the user has typed here. Says what has changed, if anything has. */
  moveTo(plant) {
    const [before, typed, wasChanged] = [this.#stored, this.text, this.isChanged];
    this.#show(this.setting.textIn(plant));
    if (wasChanged) this.#control.value = typed;
    if (this.#stored === before) return "";
    const clash = this.isChanged ? ` Saving replaces that with ${typed || "the default"}.` : "";
    return `${this.setting.label}: now ${this.#stored || "the default"}.${clash}`;
  }

  /** The control may change line ends, so the text that counts as unchanged is read back from it. */
  #show(text) {
    this.#control.value = text;
    this.#stored = this.text;
  }
}
