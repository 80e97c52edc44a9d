// Follows one plant from its recent past onwards. A session is never resumed: after any interruption a new
// one reads the window again, so a restart, a crash or a replaced plant cannot leave wrong points behind.

import { orNothing, plantPath, request } from "../service/api.js";
import { latestEvents, oldestSeq } from "../service/history.js";
import { subscribe } from "../service/stream.js";
import { MOST_EVENTS } from "./events.js";

const POSITION_EXPIRED = 4410;

export class Session {
  #model;
  #listener;
  #stops = [];
  #isOpen = true;
  #firstSeq = 0;

  /** `listener` has onPastEvents(events), onRecord(record), and onEnd() for when the session ends by itself. */
  constructor(model, listener) {
    this.#model = model;
    this.#listener = listener;
  }

  /** `seq` is the plant's last, or null if the token may not know it. Each subscription has `topics`,
   * the `frames` of history that it starts with, and perhaps `every`. */
  async start(seq, subscriptions) {
    const { id, topics } = this.#model;
    const events = topics.has("event") ? await latestEvents(id, MOST_EVENTS).catch(orNothing) : [];
    if (!events || !this.#isOpen) return this.#end();
    this.#firstSeq = events.findLast((event) => event.code === "plant_replaced")?.seq ?? 0;
    this.#listener.onPastEvents(events);
    for (const subscription of subscriptions) {
      if (seq === null) this.#probe(subscription);
      else this.#follow(subscription, seq - subscription.frames);
    }
    if (seq === null && topics.has("spectrum")) await this.#showLatestSpectrum();
  }

  close() {
    this.#isOpen = false;
    for (const stop of this.#stops) stop();
  }

  /** Waits for a live record, which tells where the past ends. */
  #probe(subscription) {
    const stop = this.#subscribe(subscription, null, {
      onRecord: (record) => {
        if (record.type === "error" || !this.#stops.includes(stop)) return;
        this.#stops = this.#stops.filter((other) => other !== stop);
        stop();
        this.#follow(subscription, record.seq - subscription.frames);
      },
      onClose: () => this.#end(),
    });
  }

  #follow(subscription, after, mayHaveExpired = true) {
    this.#subscribe(subscription, Math.max(after, this.#firstSeq - 1), {
      onRecord: (record) => this.#deliver(record),
      onClose: (code) => {
        if (code === POSITION_EXPIRED && mayHaveExpired) this.#followFromOldest(subscription);
        else this.#end();
      },
    });
  }

  async #followFromOldest(subscription) {
    const topic = this.#model.estimateTopics[0] ?? subscription.topics[0];
    const oldest = await oldestSeq(this.#model.id, topic).catch(orNothing);
    if (oldest === null) this.#probe(subscription);
    else this.#follow(subscription, oldest - 1, false);
  }

  #subscribe({ topics, every }, after, handlers) {
    if (!this.#isOpen) return null;
    this.#stops.push(subscribe(this.#model.id, { topics: topics.join(), every, after }, handlers));
    return this.#stops.at(-1);
  }

  async #showLatestSpectrum() {
    const record = await request(`${plantPath(this.#model.id)}/spectrum`).catch(orNothing);
    if (record) this.#deliver(record);
  }

  #deliver(record) {
    if (this.#isOpen) this.#listener.onRecord(record);
  }

  #end() {
    if (!this.#isOpen) return;
    this.close();
    this.#listener.onEnd();
  }
}
