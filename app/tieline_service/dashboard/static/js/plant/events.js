// A plant's latest events, newest first.

import { Pacer } from "../charts/pacer.js";
import { card, el, fill, setText } from "../dom.js";
import { link } from "../route.js";
import { asProblem, Problem, request } from "../service/api.js";
import { eventItem } from "../views/event-text.js";

const MOST_EVENTS = 100;

export class EventsPanel {
  #id;
  #events = new Map();
  #list = el("ol.events", { tabindex: 0, "aria-label": "Events, newest first" });
  #problem = el("p.error");
  #pacer = new Pacer(() => this.#draw());

  constructor(id) {
    this.#id = id;
    const all = el("a", { href: link("events", { plant: id }) }, "All events");
    this.element = card("Events", all, this.#problem, this.#list);
  }

  /** Gives the seq from which the present model has run, as far as these events tell. */
  async read(signal) {
    this.#events = new Map();
    const query = { plant: this.#id, limit: MOST_EVENTS };
    const events = await request("v1/events", { query, signal }).catch(asProblem);
    if (signal.aborted) return 0;
    const hasFailed = events instanceof Problem;
    setText(this.#problem, hasFailed ? `Earlier events could not be read. ${events.message}` : "");
    if (hasFailed) return 0;
    const live = [...this.#events.values()];
    this.#events = new Map();
    for (const event of [...events.toReversed(), ...live]) this.add(event);
    this.#pacer.request();
    return Math.max(0, ...events.filter(({ code }) => code === "plant_replaced").map(({ seq }) => seq));
  }

  /** What was read and the stream overlap, so an event may come twice. */
  add(event) {
    const key = JSON.stringify([event.seq, event.code, event.message]);
    this.#events.set(key, event);
    if (this.#events.size > MOST_EVENTS) this.#events.delete(this.#events.keys().next().value);
    this.#pacer.request();
  }

  #draw() {
    const items = [...this.#events.values()].map((event) => eventItem(this.#id, event));
    fill(this.#list, items.length ? items.reverse() : el("li.blank", "Nothing has happened yet."));
  }
}
