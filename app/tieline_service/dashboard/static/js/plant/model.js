// What the views need of a plant's description. A token limited to some topics gets only names.

import { VALUES } from "../service/stream.js";
import { groupSignals } from "./groups.js";

const DEFAULT_SPECTRUM = { segment: 512, overlap: 0.5 };
const FEWEST_PLOTS = 4;

export class Model {
  #branches;

  constructor({ id, revision, plant, names, design }, topics) {
    Object.assign(this, { id, revision, dt: names.dt, design: design ?? null });
    this.states = names.states ?? [];
    this.inputs = names.inputs ?? [];
    this.outputs = names.outputs ?? [];
    this.channels = this.outputs.length + (names.known_inputs?.length ?? 0);
    this.units = new Map(Object.entries(names.units));
    this.angles = new Set(names.angles);
    this.topics = new Set(topics);
    const { segment, overlap } = { ...DEFAULT_SPECTRUM, ...plant.spectrum };
    this.segment = segment;
    this.framesPerSpectrum = Math.max(1, Math.round(segment * (1 - overlap)));
    /** Null for a linear plant. */
    this.equations = plant.equations ?? null;
    this.parameters = new Map(Object.entries(this.equations?.parameters ?? {}));
    this.#branches = new Map(Object.entries(plant.branches ?? {}));
    const channels = Object.entries(plant.channels ?? {});
    /** Of the outputs that have any. The document may also describe candidates. */
    this.channelSettings = new Map(channels.filter(([name]) => this.outputs.includes(name)));
    const columns = this.#listColumns(names.signals ?? []);
    const ofKind = (wanted) => columns.filter(({ kind }) => kind === wanted);
    /** The groups of the plant's `signals`. */
    this.groups = groupSignals(ofKind("signal"), this.inputs, this.parameters);
    /** All that can be plotted, in the order of display. */
    this.signals = [...this.groups.flatMap((group) => group.signals), ...ofKind("state"), ...ofKind("input")];
    this.rowWidth = VALUES + 2 * this.signals.length;
    /** Equal for two descriptions of the same plant, even from different services. */
    this.identity = JSON.stringify([revision, names, design?.x_std, design?.f_std, topics]);
  }

  /** With no lag the live estimate is the settled one, and is not drawn twice. */
  get estimateTopics() {
    const topics = this.design?.lag === 0 ? ["settled"] : ["estimate", "settled"];
    return topics.filter((topic) => this.topics.has(topic));
  }

  /** The leading signals of each group. Where those are few, states and inputs fill the page. */
  get defaultSignals() {
    const leading = this.groups.flatMap(({ signals, plotted }) => signals.slice(0, plotted));
    const inputs = this.signals.filter((signal) => signal.kind === "input");
    return [...leading, ...this.#tellingStates(), ...inputs].slice(0, Math.max(leading.length, FEWEST_PLOTS));
  }

  /** For the signal of an alarm. A branch's power is not estimated, so its current and voltage stand in. */
  signalsShowing(name) {
    const named = (wanted) => this.signals.findLast((signal) => signal.name === wanted);
    const branch = this.#branches.get(name.replace(/_(MW|Mvar)$/, ""));
    return (named(name) ? [named(name)] : [branch?.im, branch?.vm].map(named)).filter(Boolean);
  }

  /** The two that waiting improves most, or else two of different units. */
  #tellingStates() {
    const states = this.signals.filter((signal) => signal.kind === "state");
    const gain = (signal) => signal.liveStd / signal.settledStd;
    const blind = states.filter((signal) => signal.isBlind).sort((one, other) => gain(other) - gain(one));
    const candidates = new Set([...blind, ...states]);
    const [first] = candidates;
    const unlike = [...candidates].filter((signal) => signal.unit !== first.unit);
    return [...new Set([first, ...unlike, ...candidates])].filter(Boolean).slice(0, 2);
  }

  /** In the order of a row of the stream. */
  #listColumns(signals) {
    const { states, inputs, design } = this;
    const live = design ? [...design.x_std, ...design.f_std] : [];
    const settled = design ? [...design.settled_x_std, ...design.settled_d_std] : [];
    const blind = new Set(design?.blind_states);
    const lists = Object.entries({ state: states, input: inputs, signal: signals });
    const columns = lists.flatMap(([kind, names]) => names.map((name) => ({ name, kind })));
    const unique = uniqueNames(columns);
    return columns.map((column, index) => ({
      ...column,
      index,
      uniqueName: unique[index],
      unit: this.units.get(column.name) ?? "",
      isBlind: column.kind === "state" && blind.has(column.name),
      liveStd: live[index],
      settledStd: settled[index],
      valueColumn: VALUES + index,
      stdColumn: VALUES + columns.length + index,
    }));
  }
}

/** As in a trend, a prefix tells an input or a signal from an earlier column of the same name. */
function uniqueNames(columns) {
  const names = new Set();
  for (const { name, kind } of columns) {
    let unique = name;
    while (names.has(unique)) unique = (kind === "input" ? "d_" : "s_") + unique;
    names.add(unique);
  }
  return [...names];
}
