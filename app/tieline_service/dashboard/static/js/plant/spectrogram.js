// The recent spectra of one input side by side, with density as colour.

import { logAxis, timeAxis } from "../charts/axes.js";
import { Chart } from "../charts/chart.js";
import { el, setText } from "../dom.js";
import { number } from "../format.js";
import { densityUnit, NOT_SEEN } from "./spectrum-plot.js";

const ROWS = 256;
// In columns. A longer outage would squeeze the spectra into slivers.
const LONGEST_HOLE = 120;
const [FEWEST_DECADES, MOST_DECADES] = [2, 6];
// From dark to light with steadily rising lightness, so that it reads without colour vision too.
const RAMP = [
  [13, 20, 48],
  [38, 62, 130],
  [31, 133, 160],
  [106, 196, 128],
  [252, 232, 96],
];

export class Spectrogram {
  #spectra = [];
  #strip = document.createElement("canvas");
  #step = 1;
  #low = el("span");
  #high = el("span");
  #chart = new Chart("Spectrogram of the boundary input", this.#options(), () => this.#columns());

  element = this.#chart.element;
  scale = el("span.colour-scale.note", { hidden: true }, this.#low, rampCanvas(), this.#high);

  /** Each spectrum fills the `step` seconds before its time. */
  show(spectra, input, step, unit) {
    this.#spectra = sinceLastBreak(spectra, step);
    this.#step = step;
    const limits = colourLimits(this.#spectra, input);
    if (!limits) return this.showBlank(NOT_SEEN);
    paint(this.#strip, this.#spectra, input, limits);
    setText(this.#low, number(limits[0], 1));
    setText(this.#high, `${number(limits[1], 1)} ${densityUnit(unit)}`);
    this.scale.hidden = false;
    this.#chart.refresh();
  }

  showBlank(text) {
    this.scale.hidden = true;
    this.#chart.refresh(text);
  }

  close() {
    this.#chart.close();
  }

  #columns() {
    return [this.#spectra.map(({ t }) => t), this.#spectra.map(({ freq }) => freq[1])];
  }

  #options() {
    const axes = [timeAxis(), logAxis({ isVertical: true, label: (hertz) => `${number(hertz)} Hz` })];
    return {
      series: [{}, { paths: () => null, points: { show: false } }],
      scales: {
        x: { time: false, range: () => [this.#spectra[0].t - this.#step, this.#spectra.at(-1).t] },
        y: { distr: 3, range: () => [this.#spectra[0].freq[1], this.#spectra[0].freq.at(-1)] },
      },
      axes: axes.map((axis) => ({ ...axis, grid: { show: false } })),
      cursor: { show: false },
      hooks: { draw: [(plot) => this.#drawColumns(plot)] },
    };
  }

  #drawColumns(plot) {
    const { ctx, bbox } = plot;
    const place = (t) => Math.round(plot.valToPos(t, "x", true));
    ctx.imageSmoothingEnabled = false;
    this.#spectra.forEach(({ t }, column) => {
      const before = this.#spectra[column - 1]?.t;
      const left = place(t - before < 1.5 * this.#step ? before : t - this.#step);
      ctx.drawImage(
        this.#strip,
        column,
        0,
        1,
        ROWS,
        left,
        bbox.top,
        Math.max(place(t) - left, 1),
        bbox.height,
      );
    });
  }
}

/** Those that share a time axis and a frequency axis with the latest. */
function sinceLastBreak(spectra, step) {
  const first = spectra.findLastIndex((spectrum, index) => {
    const before = spectra[index - 1];
    if (!before || spectrum.freq.length !== before.freq.length) return true;
    return spectrum.t <= before.t || spectrum.t - before.t > LONGEST_HOLE * step;
  });
  return spectra.slice(first);
}

/** From the usual noise floor, or from just under the quieter densities if they are well above it. */
function colourLimits(spectra, input) {
  const { d, noise } = spectra.at(-1);
  if (noise[input].every((level) => level === null)) return null;
  const quiet = Math.max(quantile(noise[input], 0.5), quantile(d[input], 0.2) / 3);
  const highest = Math.max(...spectra.map((spectrum) => Math.max(...spectrum.d[input].slice(1))));
  const top = Math.max(highest, quiet * 10 ** FEWEST_DECADES) || 1;
  return [Math.max(quiet, top / 10 ** MOST_DECADES), top];
}

function quantile(densities, share) {
  const known = densities.filter((density) => density !== null).sort((one, other) => one - other);
  return known[Math.floor(share * known.length)];
}

function paint(canvas, spectra, input, [low, high]) {
  const image = new ImageData(spectra.length, ROWS);
  spectra.forEach(({ d }, column) => {
    for (let row = 0; row < ROWS; row++) {
      const density = densityOfRow(d[input], row);
      if (density === null) continue; // What is unknown stays transparent.
      const pixel = 4 * ((ROWS - 1 - row) * spectra.length + column);
      image.data.set(rampColour(Math.log(density / low) / Math.log(high / low)), pixel);
    }
  });
  Object.assign(canvas, { width: image.width, height: ROWS });
  canvas.getContext("2d").putImageData(image, 0, 0);
}

/** Rows are even in log frequency. One that spans several bins takes their highest, so no peak is lost. */
function densityOfRow(densities, row) {
  const [first, last] = [row, row + 1].map((edge) => Math.round((densities.length - 1) ** (edge / ROWS)));
  const known = densities.slice(first, last + 1).filter((density) => density !== null);
  return known.length ? Math.max(...known) : null;
}

function rampColour(share) {
  const place = Math.min(Math.max(share, 0), 1) * (RAMP.length - 1);
  const below = Math.min(Math.floor(place), RAMP.length - 2);
  return [
    ...RAMP[below].map((value, part) => value + (place - below) * (RAMP[below + 1][part] - value)),
    255,
  ];
}

function rampCanvas() {
  const image = new ImageData(64, 1);
  for (let x = 0; x < image.width; x++) image.data.set(rampColour(x / (image.width - 1)), 4 * x);
  const canvas = el("canvas", { width: image.width, height: 1 });
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}
