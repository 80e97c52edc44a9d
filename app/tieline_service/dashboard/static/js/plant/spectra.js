// The spectrum and the spectrogram of one boundary input.

import { Pacer } from "../charts/pacer.js";
import { card, el, facts, fill, setText, whenSeen } from "../dom.js";
import { count, duration, number, quantity } from "../format.js";
import { currentRoute, remember } from "../route.js";
import { asProblem, orNothing, plantPath, Problem, request } from "../service/api.js";
import { readRecords } from "../service/history.js";
import { Spectrogram } from "./spectrogram.js";
import { SpectrumPlot } from "./spectrum-plot.js";

export const BANDS = ["0.01–0.15 Hz", "0.15–1 Hz", "1–5 Hz", "over 5 Hz"];
const MOST_SPECTRA = 120;
// Bounds on what the service recomputes, and this page holds, for the spectrogram.
const MOST_FRAMES = 60_000;
const MOST_DENSITIES = 500_000;
const MOST_PEAKS = 4;

export class SpectraPanel {
  #model;
  #spectra = new Map();
  #capacity;
  #isChosen;
  #select;
  #plot = new SpectrumPlot();
  #spectrogram = new Spectrogram();
  #summary = el("div.spectrum-summary");
  #loading = el("span.note", { role: "status" });
  #pacer = new Pacer(() => this.#draw());

  constructor(model) {
    this.#model = model;
    const fitting = Math.min(
      MOST_FRAMES / model.framesPerSpectrum,
      MOST_DENSITIES / ((model.inputs.length * model.segment) / 2),
    );
    this.#capacity = Math.min(Math.max(Math.floor(fitting), 2), MOST_SPECTRA);
    const wanted = currentRoute().choices.get("spectrum");
    this.#isChosen = model.inputs.includes(wanted);
    const options = model.inputs.map((name) => el("option", { selected: name === wanted }, name));
    this.#select = el(
      "select",
      { "aria-label": "Input of the spectrum", onchange: () => this.#choose() },
      options,
    );
    const legend = el(
      "ul.legend",
      el("li.key.settled", "Density of d"),
      el("li.key.noise", "Noise floor"),
      el("li.key.peak", "Peak"),
    );
    this.element = el(
      "div.pair.perishable",
      card("Spectrum", [legend, this.#select], this.#plot.element, this.#summary),
      card("Spectrogram", [this.#loading, this.#spectrogram.scale], this.#spectrogram.element),
    );
    this.#draw();
  }

  /** The service has this one at hand. Asking before there is any would be refused. */
  async readLatest(status, signal) {
    this.#spectra = new Map();
    if (status?.seq < this.#model.segment - 1) return;
    const latest = await request(`${plantPath(this.#model.id)}/spectrum`, { signal }).catch(orNothing);
    if (latest) this.add(latest);
  }

  /** The spectrogram's past, back to `firstSeq` at most. It is costly, so it waits until someone looks. */
  async readEarlier(firstSeq, signal) {
    if (!this.#spectra.size) return;
    await whenSeen(this.#spectrogram.element, signal);
    const { id, framesPerSpectrum } = this.#model;
    const after = Math.max(
      Math.max(...this.#spectra.keys()) - this.#capacity * framesPerSpectrum,
      firstSeq - 1,
    );
    setText(this.#loading, "Loading history…");
    const query = { topic: "spectrum", after, limit: this.#capacity };
    const spectra = await readRecords(id, query, signal).catch(asProblem);
    const hasFailed = spectra instanceof Problem;
    setText(this.#loading, hasFailed && !signal.aborted ? "Its history could not be read" : "");
    if (!hasFailed) for (const spectrum of spectra) this.add(spectrum);
  }

  add(spectrum) {
    if (spectrum.d.length !== this.#model.inputs.length) return; // It is of another revision.
    this.#spectra.set(spectrum.seq, spectrum);
    if (this.#spectra.size > this.#capacity) this.#spectra.delete(Math.min(...this.#spectra.keys()));
    this.#pacer.request();
  }

  close() {
    this.#pacer.stop();
    this.#plot.close();
    this.#spectrogram.close();
  }

  #choose() {
    this.#isChosen = true;
    remember({ spectrum: this.#model.inputs[this.#select.selectedIndex] });
    this.#draw();
  }

  #draw() {
    const { inputs, units, segment, dt, framesPerSpectrum } = this.#model;
    const spectra = [...this.#spectra.values()].sort((one, other) => one.seq - other.seq);
    const latest = spectra.at(-1);
    if (!latest) {
      const text = `The first spectrum comes after ${count(segment, "frame")} (${duration(segment * dt)}).`;
      this.#plot.showBlank(text);
      this.#spectrogram.showBlank(text);
      fill(this.#summary);
      return;
    }
    // Until the user chooses, the input with the strongest peak is shown.
    if (!this.#isChosen && latest.peaks.length)
      this.#select.selectedIndex = inputs.indexOf(latest.peaks[0].input);
    const input = Math.max(this.#select.selectedIndex, 0);
    const unit = units.get(inputs[input]) ?? "";
    const peaks = latest.peaks.filter((peak) => peak.input === inputs[input]).slice(0, MOST_PEAKS);
    this.#plot.show(latest, input, peaks, unit);
    this.#spectrogram.show(spectra, input, framesPerSpectrum * dt, unit);
    fill(this.#summary, summary(latest.band_rms[input], peaks, unit));
  }
}

function summary(bandRms, peaks, unit) {
  const listed = peaks.map((peak) => `${number(peak.freq)} Hz, ${quantity(peak.amplitude, unit)}`);
  const rms = bandRms.map((value, band) => [`RMS ${BANDS[band]}`, rmsText(value, unit)]);
  return [facts(rms), el("p.note", listed.length ? `Peaks: ${listed.join("; ")}` : "No peak stands out.")];
}

function rmsText(rms, unit) {
  if (rms === null) return "not seen";
  return rms === 0 ? "under the noise" : quantity(rms, unit);
}
