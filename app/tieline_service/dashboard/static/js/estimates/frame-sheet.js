// The frames that are on the screen, as lines, readouts and a table. TrendSheet is the same for a long span.

import { number, quantity } from "../format.js";
import { clock, toIso } from "../time.js";
import { finiteOrNull, flagNames, LOSSES, reading, SIGMAS } from "./rows.js";

export class FrameSheet {
  #model;
  #points;
  #truth;

  /** Each point has `seq`, `t`, `flags`, and perhaps the rows `estimate` and `settled`. */
  constructor(model, points, truth) {
    this.#model = model;
    this.#points = points;
    this.#truth = truth;
    this.times = points.map(({ t }) => t);
    /** Where the data begin. Undefined if there are none. */
    this.firstTime = points.find(({ seq }) => seq !== null)?.t;
    /** The stretches to shade, each {kind, from, to}. */
    this.marks = losses(points);
  }

  /** The keys of the legend, as [class, label]. */
  get legend() {
    const { estimateTopics, design } = this.#model;
    return [
      estimateTopics.includes("estimate") && ["live", "Live"],
      estimateTopics.includes("settled") && ["settled", design?.lag === 0 ? "Live and settled" : "Settled"],
      this.#truth && ["truth", "Truth"],
      ["band", `±${SIGMAS}σ`],
      ["loss", "Data lost"],
    ].filter(Boolean);
  }

  /** By the name of a line of SignalPlot, its value at each of `times`. */
  lines(signal) {
    const { valueColumn, stdColumn } = signal;
    const trace = (topic, sigmas) =>
      this.#points.map(({ [topic]: row }) => finiteOrNull(row?.[valueColumn] + sigmas * row?.[stdColumn]));
    return {
      live: trace("estimate", 0),
      liveHigh: trace("estimate", SIGMAS),
      liveLow: trace("estimate", -SIGMAS),
      settled: trace("settled", 0),
      settledHigh: trace("settled", SIGMAS),
      settledLow: trace("settled", -SIGMAS),
      truth: this.#points.map(({ seq }) => this.#truth?.at(seq, signal) ?? null),
    };
  }

  /** [label, text] for the two readouts: the values at `index`, or else the last of each line. */
  readouts(signal, index) {
    // A linear plant's live input is f, which is d through an all-pass filter.
    const isFiltered = signal.kind === "input" && !this.#model.equations;
    const labels = isFiltered ? ["live f", "settled d"] : ["live", "settled"];
    return ["estimate", "settled"].map((topic, place) => {
      const point = this.#points[index] ?? this.#points.findLast((each) => each[topic]);
      return [labels[place], reading(point?.[topic], signal)];
    });
  }

  remark(index) {
    const pointed = this.#points[index];
    const flags = flagNames((pointed ?? this.#points.at(-1))?.flags ?? 0);
    const time = pointed ? [`at ${clock(pointed.t, Math.min(this.#model.dt / 10, 1))}`] : [];
    return [...flags, ...time].join(" · ").replaceAll("_", " ");
  }

  /** Against the truth, over the frames that have settled, so that both figures describe the same frames. */
  errorText(signal) {
    const truth = this.#truth;
    const known = truth
      ? this.#points.filter(({ seq, settled }) => settled && truth.at(seq, signal) !== null)
      : [];
    if (!known.length) return "";
    const [live, settled] = ["estimate", "settled"].map((topic) => {
      const errors = known.map((point) => point[topic]?.[signal.valueColumn] - truth.at(point.seq, signal));
      return Math.hypot(...errors) / Math.sqrt(errors.length);
    });
    const size = (error) => errorSize(error, signal.unit);
    if (Number.isNaN(live)) return `RMS error ${size(settled)}`;
    const gain = live > 1.5 * settled ? `, ${number(live / settled, 2)}× smaller` : "";
    return `RMS error: live ${size(live)}, settled ${size(settled)}${gain}`;
  }

  /** A header and a row for each frame. */
  table(signals) {
    const columns = signals.flatMap(({ uniqueName, valueColumn, stdColumn }) =>
      this.#model.estimateTopics.toReversed().flatMap((topic) => {
        const heading = topic === "settled" ? uniqueName : `${uniqueName}_live`;
        return [
          { heading, topic, place: valueColumn },
          { heading: `${heading}_std`, topic, place: stdColumn },
        ];
      }),
    );
    const rows = this.#points
      .filter(({ seq }) => seq !== null)
      .map((point) => [
        toIso(point.t),
        ...columns.map(({ topic, place }) => point[topic]?.[place]),
        flagNames(point.flags).join(" "),
      ]);
    return [["t", ...columns.map(({ heading }) => heading), "flags"], ...rows];
  }
}

/** The runs of frames that lost some or all of their values. */
function losses(points) {
  const marks = [];
  points.forEach(({ t, flags }, index) => {
    if (!(flags & LOSSES)) return;
    if (points[index - 1]?.flags & LOSSES) marks.at(-1).to = t;
    else marks.push({ kind: "loss", from: t, to: t });
  });
  return marks;
}

function errorSize(error, unit) {
  return unit === "Hz" ? quantity(1000 * error, "mHz", 2) : quantity(error, unit, 2);
}
