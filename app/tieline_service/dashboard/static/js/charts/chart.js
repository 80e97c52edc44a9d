// A uPlot that fits its box, follows the theme, rests while out of view, and has a keyboard cursor.

import { el, setText } from "../dom.js";
import { colour } from "../theme.js";

const KEY_STEPS = { ArrowLeft: -1, ArrowRight: 1, PageUp: -20, PageDown: 20, Home: -Infinity, End: Infinity };

export class Chart {
  #options;
  #read;
  #plot = null;
  #isInView = true;
  #blank = el("p.blank");
  #sizes = new ResizeObserver(() => this.#draw());
  #sights = new IntersectionObserver((entries) => {
    this.#isInView = entries.at(-1).isIntersecting;
    this.#draw();
  });
  #onTheme = () => this.#plot?.redraw();

  /** `read()` gives uPlot's columns. It is called only when they are about to be drawn. */
  constructor(label, options, read) {
    this.#options = options;
    this.#read = read;
    const listeners = { onkeydown: (event) => this.#onKey(event), onblur: () => this.#point(null) };
    this.element = el(
      "div.chart",
      { role: "img", "aria-label": label, tabindex: 0, ...listeners },
      this.#blank,
    );
    this.#sizes.observe(this.element);
    this.#sights.observe(this.element);
    addEventListener("themechange", this.#onTheme);
  }

  get cursorIndex() {
    return this.#plot?.cursor.idx ?? null;
  }

  /** The rectangle within the axes, in the window's pixels. */
  get area() {
    return (this.#plot?.over ?? this.element).getBoundingClientRect();
  }

  /** Draws again, or with `blankText` shows that in place of a plot. */
  refresh(blankText = "") {
    setText(this.#blank, blankText);
    this.element.classList.toggle("is-blank", blankText !== "");
    this.#draw();
  }

  close() {
    this.#sizes.disconnect();
    this.#sights.disconnect();
    removeEventListener("themechange", this.#onTheme);
    this.#plot?.destroy();
  }

  #draw() {
    if (!this.#isInView || this.#blank.textContent) return;
    const size = { width: this.element.clientWidth, height: this.element.clientHeight };
    if (!size.width) return;
    if (this.#plot) {
      if (size.width !== this.#plot.width || size.height !== this.#plot.height) this.#plot.setSize(size);
      this.#plot.setData(this.#read());
    } else {
      const cursor = {
        y: false,
        points: { show: false },
        drag: { x: false, y: false },
        bind: { dblclick: () => null },
      };
      const options = {
        ...size,
        legend: { show: false },
        cursor,
        padding: [8, 10, 0, 0],
        pxAlign: 0,
        ...this.#options,
      };
      this.#plot = new uPlot(options, this.#read(), this.element);
    }
  }

  #onKey(event) {
    const last = (this.#plot?.data[0].length ?? 0) - 1;
    if (event.key === "Escape") this.#point(null);
    if (!(event.key in KEY_STEPS) || last < 0 || event.altKey || event.metaKey || event.shiftKey) return;
    event.preventDefault();
    this.#point(Math.min(Math.max((this.cursorIndex ?? last) + KEY_STEPS[event.key], 0), last));
  }

  #point(index) {
    const plot = this.#plot;
    plot?.setCursor({
      left: index === null ? -10 : Math.max(plot.valToPos(plot.data[0][index], "x"), 0),
      top: 0,
    });
  }
}

export function line(colourName, width) {
  return { stroke: () => colour(colourName), width, points: { show: false } };
}

export function translucent(colourName, opacity) {
  const alpha = Math.round(opacity * 255)
    .toString(16)
    .padStart(2, "0");
  return () => colour(colourName) + alpha;
}
