// The density of one input with its noise floor and peaks, on logarithmic axes.

import { FONT, logAxis } from "../charts/axes.js";
import { Chart, line, translucent } from "../charts/chart.js";
import { el, setText } from "../dom.js";
import { number } from "../format.js";
import { colour } from "../theme.js";

export const NOT_SEEN = "The outputs do not show this input at any frequency.";
const MOST_DECADES = 12;

export class SpectrumPlot {
  #columns = [[], [], []];
  #limits = [1, 10];
  #peaks = [];
  #unit = "";
  #caption = el("p.note.axis-title");
  #chart = new Chart("Spectrum of the boundary input", this.#options(), () => this.#drawn());

  element = el("div", this.#caption, this.#chart.element);

  show(spectrum, input, peaks, unit) {
    // The bin at 0 Hz has no place on a logarithmic axis.
    this.#columns = [spectrum.freq, spectrum.d[input], spectrum.noise[input]].map((column) =>
      column.slice(1),
    );
    this.#peaks = peaks;
    this.#unit = densityUnit(unit);
    const [, d, noise] = this.#columns;
    const levels = d.map((value, bin) => Math.max(value, noise[bin])).filter((level) => level > 0);
    if (!levels.length) return this.showBlank(NOT_SEEN);
    const top = Math.max(...levels);
    const floor = Math.min(...levels, ...noise.filter((level) => level > 0));
    this.#limits = [Math.max(floor / 8, top / 10 ** MOST_DECADES), top * 12];
    this.#chart.refresh();
    this.#showCaption();
  }

  showBlank(text) {
    this.#chart.refresh(text);
    setText(this.#caption, "");
  }

  close() {
    this.#chart.close();
  }

  /** A density of zero lies on the axis; an unknown one, which is null, leaves a hole. */
  #drawn() {
    const [freq, ...densities] = this.#columns;
    const clamp = (value) => (value === null ? null : Math.max(value, this.#limits[0]));
    return [freq, ...densities.map((column) => column.map(clamp))];
  }

  #options() {
    const density = { ...line("settled", 1.5), fill: translucent("settled", 0.12) };
    return {
      series: [{}, density, { ...line("muted", 1.25), dash: [5, 4] }],
      scales: {
        x: { time: false, distr: 3, range: () => [this.#columns[0][0], this.#columns[0].at(-1)] },
        y: { distr: 3, range: () => this.#limits },
      },
      axes: [logAxis({ label: (hertz) => `${number(hertz)} Hz` }), logAxis({ isVertical: true })],
      padding: [8, 22, 0, 0],
      hooks: { draw: [(plot) => this.#markPeaks(plot)], setCursor: [() => this.#showCaption()] },
    };
  }

  #markPeaks(plot) {
    const { ctx } = plot;
    const labelled = [];
    ctx.save();
    ctx.scale(uPlot.pxRatio, uPlot.pxRatio);
    Object.assign(ctx, {
      font: `600 ${FONT}`,
      fillStyle: colour("bad"),
      textAlign: "center",
      textBaseline: "bottom",
    });
    for (const { freq } of this.#peaks) {
      const x = plot.valToPos(freq, "x", true) / uPlot.pxRatio;
      const y =
        plot.valToPos(plot.data[1][Math.round(freq / plot.data[0][0]) - 1], "y", true) / uPlot.pxRatio;
      ctx.beginPath();
      ctx.arc(x, y, 3.5, 0, 2 * Math.PI);
      ctx.fill();
      if (labelled.some((other) => Math.abs(other.x - x) < 55 && Math.abs(other.y - y) < 14)) continue;
      ctx.fillText(`${number(freq)} Hz`, x, Math.max(y - 6, 12));
      labelled.push({ x, y });
    }
    ctx.restore();
  }

  #showCaption() {
    const index = this.#chart.cursorIndex;
    const [freq, d, noise] = this.#columns.map((column) => number(column[index]));
    setText(
      this.#caption,
      index === null ? this.#unit : `${this.#unit} at ${freq} Hz: ${d}, noise floor ${noise}`,
    );
  }
}

export function densityUnit(unit) {
  if (!unit) return "per Hz";
  return /^\p{L}+$/u.test(unit) ? `${unit}²/Hz` : `(${unit})²/Hz`;
}
