// Fills one span from history, beside the live records, and tells how far that has come.

import { asProblem, orNothing } from "../service/api.js";
import { oldestRecord } from "../service/history.js";
import { timestamp } from "../time.js";
import { Traces } from "./traces.js";
import { Trend } from "./trend.js";

// No answer, too busy, or not ready: these pass.
const PASSING = [0, 429, 502, 503, 504];
const RETRY_MILLISECONDS = 5000;

export class Loader {
  /** Traces or a Trend. */
  source;
  isLoading = true;
  #model;
  #span;
  #onNews;
  #reading = null;
  /** Of the read that is under way. */
  #signal = null;
  #problem = null;
  #readAt = 0;
  /** The time of the plant's last frame when the last read began. */
  #readUpTo = null;
  #oldest;

  constructor(model, span, onNews) {
    this.#model = model;
    this.#span = span;
    this.#onNews = onNews;
    this.source = span.isTrend ? new Trend(model, span) : new Traces(model, span);
  }

  /** Whether to read again, to keep up with the last frame's time `now` or after a failure that passes. */
  isDue(now) {
    if (this.#signal?.aborted === false) return false;
    const hasRested = Date.now() - this.#readAt > RETRY_MILLISECONDS;
    if (this.#problem) return hasRested && PASSING.includes(this.#problem.status);
    return this.source.isDue || (hasRested && this.#hasGrown(now));
  }

  get isComplete() {
    return !this.isLoading && !this.#problem;
  }

  /** Abandons any read under way. A quiet read is one that the user has not asked for. */
  async read(signals, feed, sessionSignal, { isQuiet = false } = {}) {
    this.abort();
    this.#reading = new AbortController();
    const signal = AbortSignal.any([sessionSignal, this.#reading.signal]);
    this.#signal = signal;
    this.isLoading = !isQuiet;
    this.#onNews();
    const problem = await this.#fill(signals, feed, signal).catch(asProblem);
    if (signal.aborted) return;
    this.#signal = null;
    this.isLoading = false;
    this.#problem = problem ?? null;
    this.#readAt = Date.now();
    this.#onNews();
  }

  abort() {
    this.#reading?.abort();
  }

  /** Why parts of the sheet have no data, each {kind, text}, with `from` and `to` if it is to be shaded. */
  absences(sheet, [from, to]) {
    if (this.isLoading) return [];
    const has = (kind) => sheet.marks.some((mark) => mark.kind === kind);
    return [
      this.#problem && this.#failure(sheet, from, to),
      this.#beginning(sheet, from, to),
      has("damaged") && { kind: "damaged", text: "The stored data of the red stretches are damaged." },
      has("pending") && {
        kind: "pending",
        text: "The trend of the amber stretches is still being computed.",
      },
    ].filter(Boolean);
  }

  async #fill(signals, feed, signal) {
    const span = this.#span;
    await feed.listen(span.every);
    if (span.isLive) await feed.located;
    if (signal.aborted || !signals.length) return;
    this.#readUpTo = feed.latest?.t;
    await this.source.read({ signals, latest: feed.latest, onNews: this.#onNews, signal }).catch((error) => {
      if (error.code !== "position_expired") throw error;
    });
    const range = span.range(feed.latest?.t);
    const startsInTime = this.source.sheet(range).firstTime < range[0] + 2 * this.#model.dt;
    if (!startsInTime) this.#oldest ??= await oldestRecord(this.#model, signal).catch(orNothing);
  }

  /** A span around a recent event reaches into what was then the future, or had not yet settled. */
  #hasGrown(now) {
    if (this.#span.isLive) return false;
    const [from, to] = this.#span.range();
    const { design, dt } = this.#model;
    return this.#readUpTo < to + (design?.lag ?? 0) * dt && now > Math.max(this.#readUpTo, from);
  }

  #failure(sheet, from, to) {
    const { code, message } = this.#problem;
    if (code !== "history_damaged") return { kind: "failed", text: `History could not be read. ${message}` };
    const unread = this.#span.isLive
      ? { from, to: sheet.firstTime ?? to }
      : { from: sheet.times.at(-1) ?? from, to };
    return { kind: "damaged", text: `The stored history of this span is damaged. ${message}`, ...unread };
  }

  /** The log starts at seq 0 until retention takes from it. A trend outlasts its frames. */
  #beginning(sheet, from, to) {
    const oldest = this.#oldest;
    const start = Math.min(oldest?.t, sheet.firstTime ?? Infinity);
    const hasClockSteppedBack = !this.#span.isTrend && start < oldest?.t;
    if (!(start > from) || hasClockSteppedBack) return null;
    if (oldest.seq === 0) {
      return this.#span.isLive
        ? null
        : { kind: "unborn", text: `The plant's first frame is of ${timestamp(oldest.t)}.` };
    }
    const text = this.#span.isTrend
      ? `Before ${timestamp(Math.min(start, to))}, no frames came or their trend has expired.`
      : `The frames before ${timestamp(start)} have expired. The trend of a longer span is kept for longer.`;
    return { kind: "expired", text, from, to: Math.min(start, to) };
  }
}
