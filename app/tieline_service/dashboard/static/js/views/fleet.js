// Every plant on one line. Rows are kept and edited in place, so focus and selection survive each poll.

import { button, card, el, setText, table } from "../dom.js";
import { number, some, UNKNOWN } from "../format.js";
import { plantLink } from "../route.js";
import { timestamp } from "../time.js";
import {
  badge,
  conditionsOf,
  faultTexts,
  HEALTH,
  healthOf,
  isRunning,
  lastFrameText,
  problemText,
  rateText,
  showHealth,
} from "./health.js";

const COLUMNS = ["Plant", "Health", "Rate", "Last frame", "Missing or faulty", "Alarms"];
const URGENCY = Object.keys(HEALTH);
const TALLIES = [
  ["Plants", "idle", () => true],
  ["OK", "good", (health) => health === "ok"],
  ["In alarm", "bad", (health) => health === "alarm"],
  ["Degraded", "warn", (health) => health === "degraded"],
  ["Silent or failed", "warn", (health) => health === "silent" || health === "failed"],
];

export class FleetView {
  #fleet;
  #rows = new Map();
  #body = el("tbody");
  #tallies = TALLIES.map(() => el("dd"));
  #filter = el("input", {
    type: "search",
    placeholder: "Filter plants",
    "aria-label": "Filter plants",
    oninput: () => this.update(),
  });
  #noMatch = el("p.blank", "No plant matches the filter.");
  #overview;
  #welcome;

  constructor(fleet, registerDialog) {
    this.#fleet = fleet;
    const tallies = TALLIES.map(([label], index) => el("div.card", el("dt", label), this.#tallies[index]));
    const plants = card("Plants", this.#filter, table(COLUMNS, this.#body), this.#noMatch);
    this.#overview = el("div.stack.perishable", el("dl.tallies", tallies), plants);
    this.#welcome = welcome(fleet, registerDialog);
    this.element = el("div.stack.fleet", el("h1", "Fleet"), this.#overview, this.#welcome);
  }

  update() {
    const { plants, state } = this.#fleet;
    this.#welcome.hidden = plants.length > 0;
    this.#overview.hidden = plants.length === 0;
    this.element.classList.toggle("stale", state !== "online");
    TALLIES.forEach(([, tone, counts], index) => {
      const total = plants.filter((plant) => conditionsOf(plant.status).some(counts)).length;
      setText(this.#tallies[index], index && !plants[0]?.status ? UNKNOWN : String(total));
      this.#tallies[index].dataset.tone = index && total ? tone : "none";
    });
    this.#showRows(plants.filter((plant) => this.#matches(plant)).sort(byUrgency));
  }

  #matches(plant) {
    const text = `${plant.id} ${plant.description ?? ""} ${conditionsOf(plant.status).join(" ")}`;
    return text.toLowerCase().includes(this.#filter.value.trim().toLowerCase());
  }

  #showRows(plants) {
    const focused = document.activeElement;
    const before = this.#rows;
    this.#rows = new Map(plants.map(({ id }) => [id, before.get(id) ?? new Row(id)]));
    for (const [id, row] of before) if (!this.#rows.has(id)) row.element.remove();
    plants.forEach((plant, index) => {
      const row = this.#rows.get(plant.id);
      row.show(plant, this.#fleet);
      const there = this.#body.children[index];
      if (there !== row.element) this.#body.insertBefore(row.element, there ?? null);
    });
    if (focused !== document.activeElement) focused.focus({ preventScroll: true });
    this.#noMatch.hidden = plants.length > 0;
  }
}

class Row {
  #description = el("p.note.clipped");
  #problem = el("p.error");
  #badge = badge();
  #cells = COLUMNS.slice(2).map((label) => el("td", { "data-label": label }));

  constructor(id) {
    const name = el(
      "th",
      { scope: "row" },
      el("a", { href: plantLink(id) }, id),
      this.#description,
      this.#problem,
    );
    this.element = el("tr", name, el("td", this.#badge), this.#cells);
  }

  show(plant, fleet) {
    const { status } = plant;
    const [rate, lastFrame, faults, alarms] = this.#cells;
    showHealth(this.#badge, healthOf(plant, fleet));
    setText(this.#description, plant.description ?? "");
    setText(this.#problem, problemText(status));
    setText(rate, rateText(status));
    setText(lastFrame, lastFrameText(status, fleet));
    lastFrame.title = status?.t == null ? "" : `Stamped ${timestamp(status.t)}`;
    const known = isRunning(status) ? status : null;
    showList(faults, known && faultTexts(known), "warn");
    showList(alarms, known?.alarms.map(briefly), "bad");
  }
}

function briefly({ freq, input, confirmed }) {
  return `${number(freq)} Hz on ${input}${confirmed === false ? " (unconfirmed)" : ""}`;
}

function showList(cell, items, tone) {
  setText(cell, items ? some(items, 2) || "none" : UNKNOWN);
  const shown = items?.length ? tone : "idle";
  if (cell.dataset.tone !== shown) cell.dataset.tone = shown;
}

/** The service sorts by id, and the sort is stable. */
function byUrgency(one, other) {
  return URGENCY.indexOf(conditionsOf(one.status)[0]) - URGENCY.indexOf(conditionsOf(other.status)[0]);
}

function welcome(fleet, registerDialog) {
  if (!fleet.may("edit")) return el("p.card.blank", "There is no plant that this token may see.");
  return el(
    "section.card.welcome",
    el("h2", "No plants yet"),
    el("p", "A plant is the model of the part of the grid that you know. Drop its JSON file on this page."),
    button("Choose a plant file", () => registerDialog.open(), { class: "primary" }),
    el(
      "p.note",
      el("code", "tieline model"),
      " builds one from a grid case, and ",
      el("code", "tieline demo"),
      " runs three simulated grids.",
    ),
  );
}
