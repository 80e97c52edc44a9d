// What the views need of a plant's description. A token limited to some topics gets only names.

import { VALUES } from "../service/stream.js";

const DEFAULT_SPECTRUM = { segment: 512, overlap: 0.5 };

export class Model {
  constructor({ id, revision, plant, names, design }, topics) {
    Object.assign(this, { id, revision, dt: names.dt, design: design ?? null });
    this.states = names.states ?? [];
    this.inputs = names.inputs ?? [];
    this.outputs = names.outputs ?? [];
    this.channels = this.outputs.length + (names.known_inputs?.length ?? 0);
    this.units = new Map(Object.entries(names.units));
    this.topics = new Set(topics);
    const { segment, overlap } = { ...DEFAULT_SPECTRUM, ...plant.spectrum };
    this.segment = segment;
    this.framesPerSpectrum = Math.max(1, Math.round(segment * (1 - overlap)));
    this.signals = this.#listSignals();
    this.rowWidth = VALUES + 2 * this.signals.length;
    /** Equal for two descriptions of the same plant, even from different services. */
    this.identity = JSON.stringify([revision, names, design?.x_std, design?.f_std, topics]);
  }

  /** With no lag the live estimate is the settled one, and is not drawn twice. */
  get estimateTopics() {
    const topics = this.design?.lag === 0 ? ["settled"] : ["estimate", "settled"];
    return topics.filter((topic) => this.topics.has(topic));
  }

  /** The states that waiting improves most, or else states of different units; then some inputs. */
  get defaultSignals() {
    const states = this.signals.filter((signal) => signal.kind === "state");
    const gain = (signal) => signal.liveStd / signal.settledStd;
    const blind = states.filter((signal) => signal.isBlind).sort((one, other) => gain(other) - gain(one));
    const candidates = new Set([...blind, ...states]);
    const [first] = candidates;
    const unlike = [...candidates].filter((signal) => signal.unit !== first.unit);
    const chosen = [...new Set([first, ...unlike, ...candidates])].filter(Boolean).slice(0, 2);
    return [...chosen, ...this.signals.filter((signal) => signal.kind === "input")].slice(0, 4);
  }

  #listSignals() {
    const { states, inputs, design } = this;
    const live = design ? [...design.x_std, ...design.f_std] : [];
    const settled = design ? [...design.settled_x_std, ...design.settled_d_std] : [];
    const blind = new Set(design?.blind_states);
    return [...states, ...inputs].map((name, index, all) => ({
      name,
      index,
      kind: index < states.length ? "state" : "input",
      unit: this.units.get(name) ?? "",
      isBlind: index < states.length && blind.has(name),
      liveStd: live[index],
      settledStd: settled[index],
      valueColumn: VALUES + index,
      stdColumn: VALUES + all.length + index,
    }));
  }
}
