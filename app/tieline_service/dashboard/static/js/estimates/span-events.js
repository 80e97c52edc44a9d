// The events within a span of the past: a list under the plots, and ticks on them.

import { el, fill, setText } from "../dom.js";
import { count } from "../format.js";
import { orNothing, request } from "../service/api.js";
import { eventItem, eventTone } from "../views/event-text.js";

const MOST_EVENTS = 200;

export class SpanEvents {
  /** Each {t, tone}. */
  ticks = [];
  #model;
  #onNews;
  #reading = null;
  #summary = el("summary");
  #list = el("ol.events", { tabindex: 0, "aria-label": "Events in this span, newest first" });

  element = el("details.span-events", { hidden: true, open: true }, this.#summary, this.#list);

  constructor(model, onNews) {
    this.#model = model;
    this.#onNews = onNews;
  }

  async read(span) {
    const { id, topics } = this.#model;
    this.#reading?.abort();
    this.ticks = [];
    this.element.hidden = true;
    if (span.isLive || !topics.has("event")) return;
    const { signal } = (this.#reading = new AbortController());
    const [from, to] = span.range();
    const query = { plant: id, from, to, limit: MOST_EVENTS };
    const events = await request("v1/events", { query, signal }).catch(orNothing);
    if (signal.aborted) return;
    this.ticks = (events ?? []).map((event) => ({ t: event.t ?? event.recorded, tone: eventTone(event) }));
    this.element.hidden = events?.length === 0;
    setText(this.#summary, summary(events));
    fill(
      this.#list,
      events?.map((event) => eventItem(id, event)),
    );
    this.#onNews();
  }
}

function summary(events) {
  if (!events) return "The events of this span could not be read";
  return `${events.length === MOST_EVENTS ? "The last " : ""}${count(events.length, "event")} in this span`;
}
