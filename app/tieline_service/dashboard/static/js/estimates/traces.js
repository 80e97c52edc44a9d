// The live and settled rows of every frame in a span, from the socket and from history, joined by seq.

import { FLAGS, SEQ, TIME } from "../service/stream.js";
import { FrameSheet } from "./frame-sheet.js";
import { readRows } from "./rows.js";

export class Traces {
  #model;
  #span;
  #points = new Map();
  /** By topic: the seq at which history ended, and that at which the socket began. */
  #lastRead = {};
  #firstHeard = {};
  #reads = 0;

  constructor(model, span) {
    this.#model = model;
    this.#span = span;
  }

  /** A socket that must first present its token may begin after history ends. A second read joins them. */
  get isDue() {
    const isTorn = ([topic, seq]) => seq > this.#lastRead[topic] + 1;
    return this.#reads === 1 && Object.entries(this.#firstHeard).some(isTorn);
  }

  get isEmpty() {
    return this.#points.size === 0;
  }

  /** A record from the socket. */
  add({ type, seq, row }) {
    if (!this.#span.isLive) return;
    this.#firstHeard[type] ??= seq;
    this.#put(type, row);
    // Points that have left the span go a batch at a time.
    if (this.#points.size < 2 * this.#span.frames) return;
    for (const old of this.#points.keys()) if (old < seq - 1.1 * this.#span.frames) this.#points.delete(old);
  }

  /** Reads `signals` from history, the settled values first. `latest` is the plant's last frame. */
  async read({ signals, latest, onNews, signal }) {
    this.#reads++;
    for (const topic of this.#model.estimateTopics.toReversed()) {
      const { where, isLast } = this.#bounds(topic, latest);
      this.#lastRead[topic] = where.after;
      if (where.limit <= 0) continue;
      for await (const rows of readRows(this.#model, topic, signals, where, signal)) {
        // The socket's rows have every signal, so they stand.
        for (const row of rows) if (row[SEQ] < (this.#firstHeard[topic] ?? Infinity)) this.#put(topic, row);
        this.#lastRead[topic] = rows.at(-1)[SEQ];
        onNews();
        if (isLast(rows.at(-1))) break;
      }
    }
  }

  /** What there is to draw between two times. */
  sheet([from, to], truth) {
    const { dt } = this.#model;
    const points = [];
    for (const point of [...this.#points.values()].sort((one, other) => one.seq - other.seq)) {
      // Where the clock has stepped back, the later frames take the place of the earlier.
      while (point.t <= points.at(-1)?.t) points.pop();
      // An outage leaves a point with no rows, which breaks the lines.
      const last = points.at(-1);
      if (point.t - last?.t > 2.5 * dt) points.push({ seq: null, t: last.t + dt, flags: 0 });
      points.push(point);
    }
    return new FrameSheet(
      this.#model,
      points.filter(({ t }) => t >= from && t <= to),
      truth,
    );
  }

  /** What to ask for, and which row ends it: an empty page might never come while frames do. */
  #bounds(topic, latest) {
    const { dt, design } = this.#model;
    const newest = latest?.seq - (topic === "settled" ? (design?.lag ?? 0) : 0);
    if (!this.#span.isLive) {
      const [from, to] = this.#span.range();
      return { where: { from, to }, isLast: (row) => row[SEQ] >= newest || row[TIME] + dt >= to };
    }
    // The present is asked for by seq, which a step of the clock cannot confuse, and only up to the socket's.
    const after = Math.max(latest.seq - this.#span.frames - 1, -1);
    if (!(topic in this.#firstHeard)) return { where: { after }, isLast: (row) => row[SEQ] >= newest };
    const last = this.#firstHeard[topic] - 1;
    return { where: { after, limit: last - after }, isLast: (row) => row[SEQ] >= last };
  }

  #put(topic, row) {
    const seq = row[SEQ];
    if (!this.#points.has(seq)) this.#points.set(seq, { seq, t: row[TIME], flags: 0 });
    const point = this.#points.get(seq);
    point[topic] = row;
    if (topic === "estimate" || !point.estimate) point.flags = row[FLAGS];
  }
}
