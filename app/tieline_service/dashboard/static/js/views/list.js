// A record that the service keeps, newest first and a page at a time. The address holds filters and page.

import { card, el, fillIfChanged, setText, table } from "../dom.js";
import { currentRoute, linkWith, timeChoice } from "../route.js";
import { asProblem, Problem, request } from "../service/api.js";
import { currentZone, fromWallClock, isDate, parseTime, wallClock, zoneName } from "../time.js";

const PAGE = 50;

export class PagedList {
  #path;
  #options;
  #closing = new AbortController();
  #isReading = false;
  #body = el("tbody");
  #table;
  #blank = el("p.blank", "Loading…");
  #problem = el("p.error", { role: "alert" });
  #pages = el("nav.tools.pages", { "aria-label": "Pages" });

  /** `options` has the `columns`, `row(item)`, the text for if there is `none`, and perhaps a `query`. */
  constructor(title, path, options) {
    this.#path = path;
    this.#options = options;
    this.#table = table(options.columns, this.#body);
    this.#table.hidden = true;
    this.element = card(title, untilField(), this.#problem, this.#table, this.#blank, this.#pages);
  }

  /** After each poll of the fleet. */
  async update() {
    if (this.#isReading || document.hidden) return;
    this.#isReading = true;
    const { choices } = currentRoute();
    const filters = Object.fromEntries(["plant", "to", "before"].map((name) => [name, choices.get(name)]));
    const query = { ...this.#options.query, ...filters, limit: PAGE };
    const items = await request(this.#path, { query, signal: this.#closing.signal }).catch(asProblem);
    this.#isReading = false;
    setText(this.#problem, items instanceof Problem ? `This list could not be read. ${items.message}` : "");
    if (items instanceof Problem) setText(this.#blank, "");
    else this.#show(items, filters);
  }

  close() {
    this.#closing.abort();
  }

  #show(items, filters) {
    const isFiltered = Object.values(filters).some(Boolean);
    fillIfChanged(this.#body, items, this.#options.row);
    this.#table.hidden = items.length === 0;
    setText(this.#blank, items.length ? "" : isFiltered ? "Nothing matches." : this.#options.none);
    const pages = [
      filters.before && ["Newest", linkWith({ before: null })],
      items.length === PAGE && ["Older", linkWith({ before: items.at(-1).cursor })],
    ];
    fillIfChanged(this.#pages, pages.filter(Boolean), ([label, href]) => el("a", { href }, label));
  }
}

export class PlantFilter {
  #fleet;

  element = el("select", {
    "aria-label": "Plant",
    onchange: () => (location.hash = linkWith({ plant: this.element.value || null, before: null })),
  });

  constructor(fleet) {
    this.#fleet = fleet;
  }

  /** The record outlasts a plant, so the address may name one that is gone. */
  update() {
    const chosen = currentRoute().choices.get("plant") ?? "";
    const ids = [...new Set(["", ...this.#fleet.plants.map(({ id }) => id), chosen])];
    fillIfChanged(this.element, ids, (id) =>
      el("option", { value: id, selected: id === chosen }, id || "All plants"),
    );
  }
}

/** Jumps back to a time. */
function untilField() {
  const until = parseTime(currentRoute().choices.get("to") ?? "");
  const input = el("input", {
    type: "datetime-local",
    value: isDate(until) && wallClock(until).slice(0, 16),
  });
  function onsubmit(event) {
    event.preventDefault();
    const t = fromWallClock(input.value, currentZone());
    location.hash = linkWith({ to: isDate(t) ? timeChoice(t) : null, before: null });
  }
  return el(
    "form.tools",
    { onsubmit },
    el("label.tools.note", `Before (${zoneName()})`, input),
    el("button", "Show"),
  );
}
