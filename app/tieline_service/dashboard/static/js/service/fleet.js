// Polls the plants and their alarms. The outcome is also the page's measure of whether the service is there.

import { orNothing, Problem, request, token } from "./api.js";

const PATIENCE = { seconds: 5 };
const MOST_ALARMS = 1000;
const MILLISECONDS_PER_PLANT = 10;
const [SHORTEST_PAUSE, LONGEST_PAUSE] = [1000, 5000];

export class Fleet {
  /** "connecting", "online", "offline", or "locked" while a token is needed. */
  state = "connecting";
  problem = "";
  plants = [];
  /** The alarms that are not closed, newest first. Null if they cannot or may not be read. */
  alarms = null;
  /** The token's name, role and topics, and what it `may` do. */
  grant = null;
  /** The ids of the plants whose true values are known, which is so only in the demo. */
  simulated = [];
  #heardAt = 0;
  #polls = 0;
  #timer = null;
  #onChange;

  constructor(onChange) {
    this.#onChange = onChange;
  }

  /** Seconds since `plants` was read. */
  get age() {
    return (Date.now() - this.#heardAt) / 1000;
  }

  get readsEvents() {
    return this.grant?.topics.includes("event") ?? false;
  }

  /** `action` is "acknowledge", "shelve", "edit" or "audit". */
  may(action) {
    return this.grant?.may.includes(action) ?? false;
  }

  find(id) {
    return this.plants.find((plant) => plant.id === id);
  }

  signIn(secret) {
    token.set(secret);
    return this.refresh();
  }

  signOut() {
    token.set(null);
    this.grant = null;
    return this.refresh();
  }

  async refresh() {
    clearTimeout(this.#timer);
    const poll = ++this.#polls;
    const news = await this.#read().catch((error) => this.#explain(error));
    if (poll !== this.#polls) return;
    Object.assign(this, news);
    if (this.state === "online") this.#heardAt = Date.now();
    if (this.state === "locked") token.set(null);
    else this.#timer = setTimeout(() => this.refresh(), this.#pause());
    this.#onChange();
  }

  async #read() {
    const isKnown = this.state === "online" && this.grant;
    const grant = isKnown ? this.grant : await request("dashboard/grant", PATIENCE);
    // The demo drops a plant that the service refuses. Any other service is asked once.
    const simulated = isKnown && !this.simulated.length ? [] : await request("demo/truth", PATIENCE);
    const [plants, alarms] = await Promise.all([
      request("v1/plants", PATIENCE),
      grant.topics.includes("event")
        ? request("v1/alarms", { ...PATIENCE, query: { limit: MOST_ALARMS } }).catch(orNothing)
        : null,
    ]);
    return { state: "online", problem: "", grant, simulated, plants, alarms };
  }

  #explain(error) {
    if (!(error instanceof Problem)) throw error;
    if (error.status !== 401) return { state: "offline", problem: error.message };
    const problem = token.value ? "That token is unknown or has been revoked." : "";
    return { state: "locked", problem, grant: null, plants: [], alarms: null };
  }

  #pause() {
    const pause = document.hidden ? LONGEST_PAUSE : this.plants.length * MILLISECONDS_PER_PLANT;
    return Math.min(Math.max(pause, SHORTEST_PAUSE), LONGEST_PAUSE);
  }
}
