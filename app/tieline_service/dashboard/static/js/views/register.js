// Registers a plant from a file that is chosen, or dropped anywhere on the page.

import { button, el, fill, fillIfChanged, setText } from "../dom.js";
import { plantLink } from "../route.js";
import { Problem, plantPath, request } from "../service/api.js";
import { alarmText } from "./health.js";

const DESIGN_SECONDS = 600;
const IN_USE =
  "This id is in use. Replacing the plant restarts its estimator, unless the model stays the same.";
const NOT_JSON = "The service takes a plant as JSON. Convert this file with Plant.load(path).to_dict().";

export class RegisterDialog {
  #fleet;
  #file = null;
  #isBusy = false;
  #chooser = el("input.unseen", {
    type: "file",
    accept: ".json,application/json",
    onchange: () => this.#take(this.#chooser.files[0]),
  });
  #fileName = el("strong");
  #id = el("input", {
    required: true,
    pattern: "\\w[\\w.\\-]{0,127}",
    title: "Up to 128 letters, digits, '_', '.' and '-', not starting with '.' or '-'",
    spellcheck: "false",
    oninput: () => this.#showState(),
  });
  #replacing = el("p.note");
  #endings = el("div.notices", { role: "alert" });
  #errors = el("div.errors", { role: "alert" });
  #submit = el("button.primary");

  constructor(fleet) {
    this.#fleet = fleet;
    const form = el(
      "form",
      { onsubmit: (event) => this.#send(event) },
      el("h2", "Register a plant"),
      el(
        "label.drop",
        this.#chooser,
        this.#fileName,
        el("span.note", "Drop a JSON file here, or choose one"),
      ),
      el("label.field", "Plant id", this.#id),
      this.#replacing,
      this.#endings,
      this.#errors,
      el(
        "div.tools",
        button("Cancel", () => this.element.close()),
        this.#submit,
      ),
    );
    this.element = el("dialog", { "aria-label": "Register a plant" }, form);
    addEventListener("dragover", (event) => this.#onDrag(event));
    addEventListener("drop", (event) => this.#onDrag(event));
  }

  open() {
    if (this.element.open) return;
    this.#file = null;
    this.#id.value = "";
    fill(this.#errors);
    this.#showState();
    this.element.showModal();
  }

  /** An alarm may rise while the dialog is open. */
  update() {
    if (this.element.open) this.#showState();
  }

  #onDrag(event) {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault(); // Or the browser would leave the page for the file.
    if (!this.#fleet.may("edit")) event.dataTransfer.dropEffect = "none";
    else if (event.type === "drop") this.#take(event.dataTransfer.files[0]);
  }

  #take(file) {
    if (!file) return;
    this.open();
    if (!this.#id.value || this.#id.value === idFor(this.#file)) this.#id.value = idFor(file);
    this.#file = file;
    this.#chooser.value = ""; // So that the same file can be chosen again once it is corrected.
    fill(this.#errors);
    this.#showState();
    this.#id.focus();
  }

  #showState() {
    const plant = this.#fleet.find(this.#id.value);
    const warnings = (plant?.status?.alarms ?? []).map(endingText);
    setText(this.#fileName, this.#file?.name ?? "Plant document");
    setText(this.#replacing, plant ? IN_USE : "");
    fillIfChanged(this.#endings, warnings, (text) => el("p.notice", { "data-tone": "bad" }, text));
    setText(this.#submit, this.#isBusy ? "Designing…" : plant ? "Replace" : "Register");
  }

  async #send(event) {
    event.preventDefault();
    if (this.#isBusy) return;
    const id = this.#id.value;
    this.#isBusy = true;
    fill(this.#errors);
    this.#showState();
    try {
      await request(plantPath(id), { method: "PUT", body: await read(this.#file), seconds: DESIGN_SECONDS });
      await this.#fleet.refresh();
      this.element.close();
      location.hash = plantLink(id);
    } catch (error) {
      if (!(error instanceof Problem)) throw error;
      fill(this.#errors, explain(error));
    } finally {
      this.#isBusy = false;
      this.#showState();
    }
  }
}

function endingText(alarm) {
  return `A restart will end this alarm: ${alarmText(alarm)}.`;
}

function idFor(file) {
  const stem = file?.name.replace(/\.[^.]*$/, "") ?? "";
  return stem
    .replace(/[^\w.-]+/g, "-")
    .replace(/^[.-]+|-+$/g, "")
    .slice(0, 128);
}

async function read(file) {
  if (!file) throw new Problem({ detail: "Choose a plant document first." });
  if (/\.(mat|npz)$/i.test(file.name)) throw new Problem({ detail: NOT_JSON });
  return file.arrayBuffer().catch(() => {
    throw new Problem({ detail: "The file has changed or cannot be read. Choose it again." });
  });
}

function explain(problem) {
  if (!problem.errors.length) return el("p", problem.message);
  const rows = problem.errors.map(({ field, message }) => [el("dt", el("code", field)), el("dd", message)]);
  return [el("p", el("strong", "The plant was not registered.")), el("dl", rows.flat())];
}
