// Pans and zooms a time axis by mouse, touch and wheel.

import { el } from "../dom.js";

// A pointer that has moved less than this is reading a value, not dragging.
const SLACK_PIXELS = 5;
const PIXELS_PER_DOUBLING = 200;
const WHEEL_REST_MILLISECONDS = 250;

export class Gestures {
  #chart;
  #axis;
  /** By pointer: the `x` at which it went down or was last joined by another, and the `x` it has now. */
  #pointers = new Map();
  #rangeAtStart = null;
  #hasMoved = false;
  #selection = el("div.selection");
  #wheelTimer = null;

  /** `axis` has `range` as [from, to], `preview(from, to)` to follow a gesture, and `commit()` to end it. */
  constructor(chart, axis) {
    this.#chart = chart;
    this.#axis = axis;
    const on = (type, listener) => chart.element.addEventListener(type, listener, { passive: false });
    on("pointerdown", (event) => this.#onDown(event));
    on("pointermove", (event) => this.#onMove(event));
    on("pointerup", (event) => this.#onUp(event));
    on("pointercancel", (event) => this.#onUp(event));
    on("wheel", (event) => this.#onWheel(event));
    on("dblclick", (event) => {
      this.#zoomAbout(event.clientX, event.shiftKey ? 4 : 1 / 4);
      axis.commit();
    });
  }

  #onDown({ pointerId, clientX, button, shiftKey }) {
    if (button !== 0) return;
    this.#pointers.set(pointerId, { x: clientX, selects: shiftKey });
    this.#takeHold();
  }

  #onMove({ pointerId, clientX, buttons }) {
    const pointer = this.#pointers.get(pointerId);
    if (!pointer) return;
    // It was let go outside the plot, before it was captured.
    if (!buttons) return this.#onUp({ pointerId });
    pointer.x = clientX;
    if (!this.#hasMoved && Math.abs(pointer.x - pointer.start) < SLACK_PIXELS) return;
    this.#hasMoved = true;
    this.#chart.element.setPointerCapture(pointerId);
    if (pointer.selects) this.#showSelection(pointer);
    else this.#follow(...this.#pointers.values());
  }

  #onUp({ pointerId }) {
    const pointer = this.#pointers.get(pointerId);
    if (!this.#pointers.delete(pointerId)) return;
    if (this.#pointers.size) return this.#takeHold();
    if (!this.#hasMoved) return;
    this.#hasMoved = false;
    this.#selection.remove();
    if (pointer.selects) {
      const [one, other] = [pointer.start, pointer.x].map((x) => this.#timeAt(x, this.#axis.range));
      this.#axis.preview(Math.min(one, other), Math.max(one, other));
    }
    this.#axis.commit();
  }

  /** Whenever a finger comes or goes, the gesture starts again from where the others are. */
  #takeHold() {
    this.#rangeAtStart = this.#axis.range;
    for (const pointer of this.#pointers.values()) pointer.start = pointer.x;
  }

  /** Keeps under each pointer the time that it took hold of. */
  #follow(one, other) {
    const [from, to] = this.#rangeAtStart;
    const apart = (key) => Math.max(Math.abs(one[key] - other[key]), SLACK_PIXELS);
    const seconds = (to - from) * (other ? apart("start") / apart("x") : 1);
    this.#place(this.#timeAt(one.start, this.#rangeAtStart), one.x, seconds);
  }

  /** The wheel alone scrolls the page. A pinch on a touchpad arrives as the wheel with Ctrl. */
  #onWheel(event) {
    const [from, to] = this.#axis.range;
    const isSideways = Math.abs(event.deltaX) > 2 * Math.abs(event.deltaY);
    if (event.ctrlKey) this.#zoomAbout(event.clientX, 2 ** (event.deltaY / PIXELS_PER_DOUBLING));
    else if (isSideways) this.#place(from, this.#chart.area.left - event.deltaX, to - from);
    else return;
    event.preventDefault();
    clearTimeout(this.#wheelTimer);
    this.#wheelTimer = setTimeout(() => this.#axis.commit(), WHEEL_REST_MILLISECONDS);
  }

  #zoomAbout(x, factor) {
    const [from, to] = this.#axis.range;
    this.#place(this.#timeAt(x, [from, to]), x, factor * (to - from));
  }

  /** Shows a span of `seconds` that has the time `t` at `x`. */
  #place(t, x, seconds) {
    const from = t - this.#timeAt(x, [0, seconds]);
    this.#axis.preview(from, from + seconds);
  }

  #timeAt(x, [from, to]) {
    const { left, width } = this.#chart.area;
    return from + ((x - left) / width) * (to - from);
  }

  #showSelection({ start, x }) {
    const { element } = this.#chart;
    this.#selection.style.left = `${Math.min(start, x) - element.getBoundingClientRect().left}px`;
    this.#selection.style.width = `${Math.abs(x - start)}px`;
    element.append(this.#selection);
  }
}
