// The live estimates of one session, and with them where the plant's present is.

import { orNothing } from "../service/api.js";
import { TIME } from "../service/stream.js";
import { readRows } from "./rows.js";

export class Feed {
  /** The `seq` and `t` of the plant's last frame. Null until the status or a record has told. */
  latest = null;
  /** The newest live row, or settled row if the token may read no other. */
  row = null;
  /** One frame in this many is sent. */
  every = null;
  #session;
  #model;
  #topics;
  #subscription = new AbortController();
  #opened = null;
  #located = Promise.withResolvers();
  #newestSeq;

  /** `status` is undefined if the token may not see it. */
  constructor(session, model, status) {
    this.#session = session;
    this.#model = model;
    this.#topics = model.estimateTopics;
    this.#newestSeq = status ? this.#seqOf(status) : -1;
    this.notice(status);
  }

  /** Resolves when the socket is open: history that is read from then on meets the live records. */
  async listen(every) {
    if (every !== this.every) {
      this.every = every;
      this.#subscription.abort();
      this.#subscription = new AbortController();
      this.#opened = this.#session.subscribe({ topics: this.#topics, every }, this.#subscription.signal);
    }
    await this.#opened;
  }

  /** Resolves once `latest` is known. */
  get located() {
    return this.#located.promise;
  }

  add({ type, seq, row }) {
    if (type !== this.#topics[0]) return;
    this.row = row;
    this.#newestSeq = seq;
    this.notice({ seq, t: row[TIME] });
  }

  /** Fills `row` from history, for a plant that is silent or slow. */
  async findRow() {
    if (this.row || this.#newestSeq < 0) return;
    const where = { after: this.#newestSeq - 1, limit: 1 };
    const pages = readRows(this.#model, this.#topics[0], this.#model.signals, where, this.#session.signal);
    const page = await pages.next().catch(orNothing);
    this.row ??= page?.value?.[0];
  }

  /** Takes the `seq` and `t` of a status or a record, if they are the newest. */
  notice(position) {
    if (position?.t == null || position.seq <= this.latest?.seq) return;
    this.latest = { seq: position.seq, t: position.t };
    this.#located.resolve();
  }

  /** Whether the status tells of records that should have come by now. */
  isBehind(status) {
    return this.#seqOf(status) - this.#newestSeq > this.every;
  }

  #seqOf(status) {
    return this.#topics[0] === "estimate" ? status.seq : status.settled_seq;
  }
}
