// One signal, state or input against time: frames with their error bands, or a trend with its range.

import { timeAxis, valueAxis } from "../charts/axes.js";
import { Chart, line, translucent } from "../charts/chart.js";
import { Gestures } from "../charts/gestures.js";
import { el, setText } from "../dom.js";
import { colour } from "../theme.js";

// The lines that a sheet may have, in the order of drawing. The edges of the error bands are not stroked.
const EDGES = ["liveHigh", "liveLow", "settledHigh", "settledLow"];
const LINES = [...EDGES, "max", "min", "live", "settled", "truth"];
// After a loss the bands can be vast. They may widen the axis by this share of the lines' own range.
const BAND_ROOM = 0.35;
const TICK_PIXELS = 9;
const SHADES = { loss: "idle", expired: "idle", pending: "warn", damaged: "bad" };

export class SignalPlot {
  #signal;
  #chart;
  #view = null;
  #lines = {};
  #limits = null;
  #readouts = [el("span.readout.live"), el("span.readout.settled")];
  #alarm = el("span.badge", { "data-tone": "bad" }, "in alarm");
  #remark = el("span");
  #errors = el("span");

  /** `axis` is what Gestures moves. */
  constructor(signal, model, axis) {
    this.#signal = signal;
    this.#chart = new Chart(`${signal.name} against time`, this.#options(), () => this.#columns());
    this.#chart.refresh("Connecting…");
    new Gestures(this.#chart, axis);
    const tag = el("span.tag", tagOf(signal, model));
    const name = el("span.name", el("h3", signal.name), el("span.note", signal.unit), tag);
    const caption = el("figcaption", name, el("span.readouts", this.#readouts));
    const footer = el("p.note.footer", this.#errors, this.#remark);
    this.element = el("figure.signal", caption, this.#chart.element, footer);
  }

  /**
   * `view` has the `sheet` and its `range`, `marks` to shade, the `ticks` of events, a `moment` to point out,
   * and a text for if the plot is `blank`.
   */
  show(view) {
    this.#view = view;
    this.#chart.refresh(view.blank);
    this.#showReadouts();
    setText(this.#errors, view.sheet.errorText(this.#signal));
  }

  showAlarm(isInAlarm) {
    if (!isInAlarm) this.#alarm.remove();
    else if (!this.#alarm.parentNode) this.element.querySelector(".name").append(this.#alarm);
  }

  close() {
    this.#chart.close();
  }

  #options() {
    const edges = EDGES.map(() => ({ width: 0, points: { show: false } }));
    const lines = [line("live", 1.25), line("settled", 2), { ...line("truth", 1.25), dash: [4, 4] }];
    const extremes = [line("settled", 0.6), line("settled", 0.6)];
    return {
      series: [{}, ...edges, ...extremes, ...lines],
      bands: [
        { series: [1, 2], fill: translucent("live", 0.14) },
        { series: [3, 4], fill: translucent("settled", 0.25) },
      ],
      scales: {
        x: { time: false, range: () => this.#view.range },
        y: { range: () => this.#valueRange() },
      },
      axes: [timeAxis(), valueAxis()],
      hooks: { drawAxes: [(plot) => this.#drawBackground(plot)], setCursor: [() => this.#showReadouts()] },
    };
  }

  #columns() {
    const { sheet } = this.#view;
    const absent = sheet.times.map(() => null);
    this.#lines = sheet.lines(this.#signal);
    return [sheet.times, ...LINES.map((name) => this.#lines[name] ?? absent)];
  }

  /** The limits stay while the data fit them well, so that the axis does not tremble. */
  #valueRange() {
    const { live, settled, truth, min, max, liveHigh, liveLow, settledHigh, settledLow } = this.#lines;
    const [low, high] = extent([live, settled, truth, min, max]);
    if (low > high) return this.#limits ?? [0, 1];
    const [bandLow, bandHigh] = extent([liveHigh, liveLow, settledHigh, settledLow]);
    const room = high > low ? BAND_ROOM * (high - low) : Infinity;
    const [bottom, top] = [Math.max(bandLow, low - room), Math.min(bandHigh, high + room)];
    const [from, to] = [Math.min(bottom, low), Math.max(top, high)];
    const span = Math.max(to - from, 1e-9 * Math.abs(to)) || 1;
    const [oldFrom, oldTo] = this.#limits ?? [];
    if (!(oldFrom <= from && to <= oldTo && oldTo - oldFrom < 1.5 * span)) {
      this.#limits = [(from + to) / 2 - 0.56 * span, (from + to) / 2 + 0.56 * span];
    }
    return this.#limits;
  }

  #drawBackground(plot) {
    const { ctx, bbox } = plot;
    const { marks, ticks, moment } = this.#view;
    ctx.save();
    ctx.beginPath();
    ctx.rect(bbox.left, bbox.top, bbox.width, bbox.height);
    ctx.clip();
    for (const { kind, from, to, share = 1 } of marks) {
      ctx.fillStyle = translucent(SHADES[kind], 0.2 * share)();
      ctx.fillRect(...between(plot, from, to, bbox.top, bbox.height));
    }
    this.#drawBuckets(plot);
    if (Number.isFinite(moment)) pointOut(plot, moment);
    for (const { t, tone } of ticks) {
      ctx.fillStyle = colour(tone);
      ctx.fillRect(...between(plot, t, t, bbox.top, TICK_PIXELS * uPlot.pxRatio));
    }
    ctx.restore();
  }

  /** A bar for each bucket of a trend, so that one between two gaps shows too. */
  #drawBuckets(plot) {
    const { min = [], max } = this.#lines;
    const { times, step } = this.#view.sheet;
    const bars = new Path2D();
    min.forEach((low, index) => {
      if (low === null) return;
      const [bottom, top] = [low, max[index]].map((value) => plot.valToPos(value, "y", true));
      bars.rect(
        ...between(plot, times[index] - step / 2, times[index] + step / 2, top - 1, bottom - top + 2),
      );
    });
    plot.ctx.fillStyle = translucent("settled", 0.25)();
    plot.ctx.fill(bars);
  }

  /** The values under the cursor, or else the last. */
  #showReadouts() {
    const { sheet } = this.#view;
    const index = this.#chart.cursorIndex;
    const texts = sheet.readouts(this.#signal, index);
    this.#readouts.forEach((readout, place) => {
      const [label, text] = texts[place] ?? ["", ""];
      if (readout.dataset.label !== label) readout.dataset.label = label;
      setText(readout, text);
    });
    setText(this.#remark, sheet.remark(index));
  }
}

/** A rectangle on whole pixels, so that neighbours meet without a seam, and never too thin to see. */
function between(plot, from, to, top, height) {
  const [left, right] = [from, to].map((t) => Math.round(plot.valToPos(t, "x", true)));
  return [left, top, Math.max(right - left, from === to ? 2 : 1), height];
}

/** An arrow on the time axis under a faint line, which must not hide a spike at that very time. */
function pointOut(plot, t) {
  const { ctx, bbox } = plot;
  const size = TICK_PIXELS * uPlot.pxRatio;
  ctx.fillStyle = translucent("past", 0.25)();
  ctx.fillRect(...between(plot, t, t, bbox.top, bbox.height));
  const tip = `M ${plot.valToPos(t, "x", true) + 1} ${bbox.top + bbox.height - size}`;
  ctx.fillStyle = colour("past");
  ctx.fill(new Path2D(`${tip} l ${size} ${size} h ${-2 * size} z`));
}

function tagOf(signal, { groups }) {
  if (signal.kind === "state") return signal.isBlind ? "blind state" : "state";
  if (signal.kind === "input") return "boundary input";
  return groups.find(({ signals }) => signals.includes(signal)).title.toLowerCase();
}

function extent(columns) {
  let [low, high] = [Infinity, -Infinity];
  for (const column of columns) {
    for (const value of column ?? []) {
      if (value === null) continue;
      if (value < low) low = value;
      if (value > high) high = value;
    }
  }
  return [low, high];
}
