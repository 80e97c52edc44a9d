// The panels that the token may see, and which records go to each.

import { el, nowTag } from "../dom.js";
import { EstimatesPanel } from "../estimates/panel.js";
import { ThresholdsPanel } from "../thresholds/panel.js";
import { designReport } from "./design.js";
import { EventsPanel } from "./events.js";
import { ModesPanel } from "./modes.js";
import { OscillationsPanel } from "./oscillations.js";
import { SensorsPanel } from "./sensors.js";
import { SpectraPanel } from "./spectra.js";

export class Panels {
  #model;
  #estimates;
  #spectra;
  #events;
  #sensors;
  #oscillations;
  #modes;
  #thresholds;

  constructor(model, fleet) {
    this.#model = model;
    this.#estimates = model.estimateTopics.length ? new EstimatesPanel(model) : null;
    this.#spectra = model.topics.has("spectrum") ? new SpectraPanel(model) : null;
    this.#events = model.topics.has("event") ? new EventsPanel(model.id) : null;
    this.#sensors = model.design ? new SensorsPanel(model) : null;
    this.#oscillations = model.design ? new OscillationsPanel() : null;
    this.#modes = model.topics.has("modes") ? new ModesPanel(model) : null;
    this.#thresholds = model.design ? new ThresholdsPanel(model, fleet) : null;
    const present = [
      pair(this.#oscillations?.element, this.#modes?.element),
      this.#spectra?.element,
      this.#sensors?.element,
      pair(model.design && designReport(model), this.#events?.element),
      this.#thresholds?.element,
    ].filter(Boolean);
    for (const title of present.flatMap((element) => [...element.querySelectorAll("h2")]))
      title.after(nowTag());
    this.elements = [
      this.#estimates?.element,
      present.length > 0 && el("p.divider", "The panels below show the present"),
      ...present,
      !model.design && el("p.note", limitText([...model.topics])),
    ];
  }

  /** The longest that a healthy plant keeps this page waiting for a record. */
  get quietSeconds() {
    const { segment, dt } = this.#model;
    return this.#estimates?.quietSeconds ?? (this.#spectra ? 2 * segment * dt : Infinity);
  }

  isBehind(status) {
    return Boolean(status && this.#estimates?.isBehind(status));
  }

  /** Every panel goes live at once. The service computes the past again, so that is read in order of need. */
  async start(session, status, isSimulated) {
    const { signal } = session;
    const estimates = this.#estimates?.start(session, status, isSimulated);
    const topics = ["spectrum", "modes", "event"].filter((topic) => this.#model.topics.has(topic));
    if (topics.length) await session.subscribe({ topics });
    if (signal.aborted) return;
    const [firstSeq = 0] = await Promise.all([
      this.#events?.read(signal),
      this.#spectra?.readLatest(status, signal),
    ]);
    await estimates;
    await this.#modes?.readLatest(status, firstSeq, signal);
    await this.#spectra?.readEarlier(firstSeq, signal);
  }

  followAddress() {
    this.#estimates?.followAddress();
  }

  /** For what is polled rather than streamed. */
  refresh(status) {
    this.#estimates?.refresh(status);
    this.#sensors?.refresh();
    this.#thresholds?.refresh();
    this.#oscillations?.show(status?.alarms ?? []);
    this.#modes?.show(status?.alarms ?? []);
  }

  add(record) {
    if (record.row) this.#estimates.add(record);
    else if (record.type === "spectrum") this.#spectra.add(record);
    else if (record.type === "modes") this.#modes.add(record);
    else if (record.type === "event") this.#events.add(record);
  }

  close() {
    this.#estimates?.close();
    this.#spectra?.close();
  }
}

function pair(...cards) {
  return cards.some(Boolean) && el("div.pair", cards);
}

function limitText(topics) {
  if (!topics.length) return "This token may send frames, but not read estimates.";
  return `This token may read only these topics: ${topics.join(", ")}.`;
}
