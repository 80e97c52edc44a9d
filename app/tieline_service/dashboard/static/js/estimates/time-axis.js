// The span that all plots share, and the ways to move it. Each move is a step of the browser's history.

import { Span } from "./span.js";

export class TimeAxis {
  span;
  #model;
  #listener;

  /** `listener` has onPreview(), onGo(span, choices), and now(), which is the time of the last frame. */
  constructor(model, listener) {
    this.#model = model;
    this.#listener = listener;
  }

  /** [from, to]. Before a plant's first frame, the present is the browser's. */
  get range() {
    return this.span.range(this.#listener.now() ?? Date.now() / 1000);
  }

  /** What is on the screen, as a span of the past. A span excludes its end, which so lies after the frame. */
  get fixed() {
    return this.span.isLive ? this.span.endingAt(this.range[1] + this.#model.dt / 2) : this.span;
  }

  /** `choices` are others to put in the address. */
  go(span, choices) {
    this.#listener.onGo(span, choices);
  }

  /** Moves the plots without reading anything, while a gesture lasts. */
  preview(from, to) {
    this.span = new Span(this.#model, to - from, to);
    this.#listener.onPreview();
  }

  /** A move that reaches the present goes live. */
  commit() {
    this.go(this.span.end >= this.#listener.now() ? this.span.endingAt(null) : this.span);
  }

  /** By a share of the span; to the past if it is negative. */
  pan(share) {
    if (this.span.isLive && share > 0) return;
    const [from, to] = this.range.map((t) => t + share * this.span.seconds);
    this.preview(from, to);
    if (share > 0) this.commit();
    else this.go(this.span);
  }

  zoom(factor) {
    this.go(this.span.resized(factor * this.span.seconds));
  }

  toggleLive() {
    this.go(this.span.isLive ? this.fixed : this.span.endingAt(null));
  }

  /** For the keys that are pressed in a plot. */
  onKey(event) {
    const key = event.shiftKey && event.key.startsWith("Arrow") ? `Shift+${event.key}` : event.key;
    const action = {
      "Shift+ArrowLeft": () => this.pan(-1 / 2),
      "Shift+ArrowRight": () => this.pan(1 / 2),
      "+": () => this.zoom(1 / 2),
      "=": () => this.zoom(1 / 2),
      "-": () => this.zoom(2),
      l: () => this.go(this.span.endingAt(null)),
    }[key];
    if (!action || event.ctrlKey || event.altKey || event.metaKey) return;
    event.preventDefault();
    action();
  }
}
