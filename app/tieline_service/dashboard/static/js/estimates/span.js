// The stretch of time that the plots show: the latest seconds, or a fixed span of the past.

import { timeChoice } from "../route.js";
import { parseTime } from "../time.js";

const DAY = 86400;
const LENGTHS = [0.01, 0.1, 1, 5, 15, 30, 60, 300, 900, 3600, 6 * 3600, DAY, 7 * DAY, 30 * DAY, 365 * DAY];
const [FEWEST_FRAMES, FEWEST_OFFERED, USUAL_FRAMES] = [10, 30, 800];
// Up to this many frames, each is drawn. A longer span is drawn as a trend, which hides no peak.
const MOST_FRAMES = 3600;
// A link to an oscillation shows about this many of its cycles.
const CYCLES = 40;
const TIME_CHOICES = ["from", "to", "at"];

export class Span {
  #model;

  /** `end` is null for a span that follows the present. A length that cannot be shown is brought in. */
  constructor(model, seconds, end = null) {
    this.#model = model;
    this.seconds = Math.min(Math.max(seconds, FEWEST_FRAMES * model.dt), longest(model));
    this.end = end === null ? null : end - (seconds - this.seconds) / 2;
  }

  /** From the address: `from` and `to`, or a `window` of seconds, which is live unless it is `at` a time. */
  static fromChoices(model, choices) {
    const [from, to, at] = TIME_CHOICES.map((name) => parseTime(choices.get(name) ?? ""));
    if (to - from > 0) return new Span(model, to - from, to);
    const stated = Number(choices.get("window"));
    const seconds = stated > 0 ? stated : usualLength(model, Number(choices.get("hz")));
    const end = [from + seconds, to, at + seconds / 2].find(Number.isFinite);
    return new Span(model, seconds, end ?? null);
  }

  /** What is wrong with the times in an address, or "". */
  static objection(choices) {
    const bad = TIME_CHOICES.find(
      (name) => choices.has(name) && !Number.isFinite(parseTime(choices.get(name))),
    );
    if (bad) return `The address's "${bad}" is left out, as it is no time. Write it as 2026-03-01T03:12:00Z.`;
    const [from, to] = TIME_CHOICES.map((name) => parseTime(choices.get(name) ?? ""));
    return to <= from ? 'The address\'s "to" is left out, as it is not after its "from".' : "";
  }

  get isLive() {
    return this.end === null;
  }

  get frames() {
    return Math.round(this.seconds / this.#model.dt);
  }

  get isTrend() {
    return this.frames > MOST_FRAMES;
  }

  /** The socket need bring only one frame in this many: one a second, unless each is being drawn. */
  get every() {
    return this.isLive && !this.isTrend ? 1 : Math.ceil(1 / this.#model.dt);
  }

  /** For the address. The marked moment stays for as long as the past is shown. */
  get choices() {
    if (this.isLive) return { window: Number(this.seconds.toPrecision(6)), from: null, to: null, at: null };
    return { window: null, from: timeChoice(this.end - this.seconds), to: timeChoice(this.end) };
  }

  /** [from, to], given the time of the plant's last frame. */
  range(now) {
    const end = this.end ?? now;
    return [end - this.seconds, end];
  }

  /** Of another length, about the same middle or still up to the present. */
  resized(seconds) {
    return new Span(this.#model, seconds, this.isLive ? null : this.end + (seconds - this.seconds) / 2);
  }

  endingAt(end) {
    return new Span(this.#model, this.seconds, end);
  }
}

/** The lengths to offer, which depend on the plant's rate. */
export function lengthsFor(model) {
  const fitting = LENGTHS.filter(
    (seconds) => seconds >= FEWEST_OFFERED * model.dt && seconds <= longest(model),
  );
  return fitting.length ? fitting : [USUAL_FRAMES * model.dt];
}

/** The trend is of settled values, which not every token may read. */
function longest({ dt, topics }) {
  return Math.max(MOST_FRAMES * dt, topics.has("settled") ? LENGTHS.at(-1) : 0);
}

/** Long enough that most of what it shows has settled, and short enough to show each frame. */
function usualLength(model, hertz) {
  const { dt, design } = model;
  const wanted = hertz > 0 ? CYCLES / hertz : dt * Math.max(USUAL_FRAMES, 4 * (design?.lag ?? 0));
  const distance = (seconds) => Math.abs(Math.log(seconds / wanted));
  const lengths = lengthsFor(model).filter((seconds) => Math.round(seconds / dt) <= MOST_FRAMES);
  return lengths.toSorted((one, other) => distance(one) - distance(other))[0] ?? USUAL_FRAMES * dt;
}
