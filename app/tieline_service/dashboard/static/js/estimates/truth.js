// The demo's true values, fetched ahead of the estimates that they are drawn with.

import { orNothing, request } from "../service/api.js";

const AHEAD_SECONDS = 20;
const RETRY_MILLISECONDS = 1000;

export class Truth {
  #id;
  #onNews;
  #rows = new Map();
  #known = [Infinity, -Infinity];
  #busyUntil = 0;

  constructor(id, onNews) {
    this.#id = id;
    this.#onNews = onNews;
  }

  at(seq, signal) {
    return this.#rows.get(seq)?.[signal.index] ?? null;
  }

  /** Sees to it that the values between two times will be there. */
  async cover(start, stop) {
    const [from, until] = this.#known;
    if ((start >= from && stop + AHEAD_SECONDS / 4 <= until) || Date.now() < this.#busyUntil) return;
    this.#busyUntil = Infinity;
    const query = { start, stop: stop + AHEAD_SECONDS };
    const truth = await request(`demo/truth/${this.#id}`, { query }).catch(orNothing);
    this.#busyUntil = truth ? 0 : Date.now() + RETRY_MILLISECONDS;
    if (!truth) return;
    const { seq, x, d, s } = truth;
    this.#rows = new Map(seq.map((each, index) => [each, [...x[index], ...d[index], ...(s?.[index] ?? [])]]));
    this.#known = [start, query.stop];
    this.#onNews();
  }
}
