// The minimum, mean and maximum of the settled values in each bucket of a long span.

import { TIME_STEPS } from "../charts/axes.js";
import { readTrend } from "../service/history.js";
import { TrendSheet } from "./trend-sheet.js";

const [FEWEST_POINTS, MOST_POINTS] = [120, 1000];
// A live trend is brought up to date once a bucket, but within these bounds.
const [SHORTEST_PAUSE, LONGEST_PAUSE] = [2, 30];
const PENDING_PAUSE = 5;

export class Trend {
  #model;
  #span;
  /** In order of time, each {from, to, step, count, flagged, flags, values}. `values` are by name. */
  #buckets = [];
  #step;
  #signals = null;
  #readAt = 0;

  constructor(model, span) {
    this.#model = model;
    this.#span = span;
    this.#step = bucketLength(span);
  }

  get isDue() {
    const age = (Date.now() - this.#readAt) / 1000;
    if (this.#isPending && age > PENDING_PAUSE) return true;
    return this.#span.isLive && age > Math.min(Math.max(this.#step, SHORTEST_PAUSE), LONGEST_PAUSE);
  }

  get isEmpty() {
    return this.#buckets.length === 0;
  }

  /** A trend is read from the service, and takes nothing from the socket. */
  add() {}

  /** Reads the span, or only its end if the rest is at hand. `latest` is the plant's last frame. */
  async read({ signals, latest, signal }) {
    const step = this.#step;
    const [start, end] = this.#span.range(latest?.t + this.#model.dt);
    const isAtHand = signals === this.#signals && !this.#isPending;
    const known = isAtHand ? this.#buckets.filter(({ from, to }) => to > start && from < end) : [];
    // The last bucket that has data may have grown, so it is read again.
    const from = known.findLast(({ count }) => count > 0)?.from ?? Math.floor(start / step) * step;
    const points = Math.ceil((end - from) / step);
    const query = {
      from,
      to: from + points * step,
      points,
      names: signals.map(({ uniqueName }) => uniqueName),
    };
    const fresh = toBuckets(await readTrend(this.#model.id, query, signal));
    this.#buckets = [...known.filter((bucket) => bucket.from < fresh[0]?.from), ...fresh];
    this.#signals = signals;
    this.#readAt = Date.now();
  }

  sheet([from, to]) {
    const buckets = this.#buckets.filter((bucket) => bucket.to > from && bucket.from < to);
    return new TrendSheet(buckets, buckets[0]?.step ?? this.#step);
  }

  /** Frames that are stored, but that the service has yet to sum up. */
  get #isPending() {
    return this.#buckets.some(({ flags }) => flags.includes("pending"));
  }
}

/** The service stores the figures of whole seconds. Shorter buckets it must compute from the frames. */
function bucketLength({ seconds }) {
  const shortest = seconds >= FEWEST_POINTS ? Math.max(seconds / MOST_POINTS, 1) : seconds / MOST_POINTS;
  return TIME_STEPS.find((step) => step >= shortest);
}

function toBuckets({ t, step, series, count, flagged, flags }) {
  return t.map((from, index) => {
    const figures = ({ min, mean, max }) => ({ min: min[index], mean: mean[index], max: max[index] });
    return {
      from,
      to: from + step,
      step,
      count: count[index],
      flagged: flagged[index],
      flags: flags[index],
      values: new Map(Object.entries(series).map(([name, each]) => [name, figures(each)])),
    };
  });
}
