// One connection to a plant: its sockets, and the reads that end with them. A session is never resumed. After
// any interruption a new one reads the past again, so a crash or a new revision leaves no wrong points.
//
// The sockets carry live records alone, so they never wait for history.

import { subscribe } from "../service/stream.js";

export class Session {
  #id;
  #listener;
  #ending = new AbortController();

  /** `listener` has onRecord(record), and onEnd() for when a socket closes by itself. */
  constructor(id, listener) {
    this.#id = id;
    this.#listener = listener;
  }

  /** Aborts when the session ends. */
  get signal() {
    return this.#ending.signal;
  }

  /** Resolves once the socket is open. It closes with the session, or on `signal` before that. */
  subscribe({ topics, every }, signal = this.signal) {
    return subscribe(
      this.#id,
      { topics: topics.join(), every },
      {
        onRecord: (record) => this.#listener.onRecord(record),
        onClose: () => this.#listener.onEnd(),
        signal: AbortSignal.any([this.signal, signal]),
      },
    );
  }

  close() {
    this.#ending.abort();
  }
}
