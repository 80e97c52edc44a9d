// The controls of the time axis, and the banner that tells the past from the present.

import { button, el, fill, setText } from "../dom.js";
import { ago, duration } from "../format.js";
import { isDate, period, zoneName } from "../time.js";
import { openGoTo } from "./go-to.js";
import { lengthsFor } from "./span.js";

export class TimeBar {
  #model;
  #axis;
  #lengths = el("select", { "aria-label": "Time window" });
  #offered = "";
  #mode = el("strong.dot");
  #period = el("span.period");
  #age = el("span.note");
  #later;
  #pause;

  /** `axis` is a TimeAxis. */
  constructor(model, axis) {
    this.#model = model;
    this.#axis = axis;
    const step = (sign, name, action) => button(sign, action, { "aria-label": name, title: name });
    this.#later = step("›", "Later", () => axis.pan(1 / 2));
    this.#pause = button("Pause", () => axis.toggleLive());
    this.#lengths.onchange = () => axis.go(axis.span.resized(Number(this.#lengths.value)));
    const steps = el(
      "div.steps",
      step("‹", "Earlier", () => axis.pan(-1 / 2)),
      step("−", "Zoom out", () => axis.zoom(2)),
      step("+", "Zoom in", () => axis.zoom(1 / 2)),
      this.#later,
    );
    const goTo = button("Go to time", () => openGoTo(this.element.parentNode, model, axis));
    const state = el("p", el("span", { role: "status" }, this.#mode), this.#period, this.#age);
    this.element = el("div.time-bar", state, el("div.tools", steps, this.#lengths, goTo, this.#pause));
  }

  show() {
    const { span, range } = this.#axis;
    const [from, to] = range;
    const hasDates = isDate(to);
    setText(this.#mode, span.isLive ? "Live" : "History");
    setText(this.#period, span.isLive ? (hasDates ? `Times are ${zoneName(to)}` : "") : period(from, to));
    const age = Date.now() / 1000 - to;
    setText(this.#age, !span.isLive && hasDates && age > 0 ? ago(age) : "");
    setText(this.#pause, span.isLive ? "Pause" : "Back to live");
    this.#pause.classList.toggle("primary", !span.isLive);
    this.#later.disabled = span.isLive;
    this.#showLengths(span);
  }

  /** A length that came of zooming is listed among the usual ones. */
  #showLengths({ seconds, isLive }) {
    const label = (length) => `${isLive ? "Last " : ""}${duration(length)}`;
    if (label(seconds) === this.#offered) return;
    this.#offered = label(seconds);
    const others = lengthsFor(this.#model).filter((length) => label(length) !== label(seconds));
    const lengths = [...others, seconds].sort((one, other) => one - other);
    fill(
      this.#lengths,
      lengths.map((value) => el("option", { value, selected: value === seconds }, label(value))),
    );
  }
}
