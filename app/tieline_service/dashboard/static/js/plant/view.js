// The page of one plant. It keeps a session running, and rebuilds its panels when the plant is replaced.

import { el, fill } from "../dom.js";
import { FLEET } from "../route.js";
import { Problem, plantPath, request } from "../service/api.js";
import { Heading } from "./heading.js";
import { Model } from "./model.js";
import { Panels } from "./panels.js";
import { Session } from "./session.js";

// The plant has been seen to move on, yet nothing has come for this long: the socket is dead.
const STALLED_MILLISECONDS = 10_000;

export class PlantView {
  #fleet;
  id;
  #heading;
  #body = el("div.stack");
  #model = null;
  #panels = null;
  #session = null;
  #attempt = null;
  #interruption = null;
  #heardAt = 0;
  #behindSince = null;
  #seqSeen = -1;
  #onVisibility = () => this.update();

  constructor(fleet, id) {
    this.#fleet = fleet;
    this.id = id;
    this.#heading = new Heading(fleet, id);
    this.element = el("div.stack.plant", this.#heading.element, this.#body);
    document.addEventListener("visibilitychange", this.#onVisibility);
  }

  /** Runs after each poll of the fleet, which therefore also paces the attempts to reconnect. */
  update() {
    const plant = this.#fleet.find(this.id);
    if (this.#fleet.state !== "online" || document.hidden) this.#disconnect();
    else if (plant?.revision == null) this.#showInstead(this.#whyAbsent(plant));
    else if (!this.#attempt || this.#isOutOfStep(plant)) this.#connect();
    else if (this.#session) this.#panels.refresh(plant.status);
    this.#showCondition();
  }

  followAddress() {
    if (this.#session) this.#panels.followAddress();
    else this.#dropPanels(); // The next session builds them from the address.
  }

  close() {
    document.removeEventListener("visibilitychange", this.#onVisibility);
    this.#disconnect();
    this.#panels?.close();
  }

  #whyAbsent(plant) {
    if (plant) return plant.status?.problem ?? "The plant is not running yet.";
    if (this.#fleet.simulated.includes(this.id)) return "The demo is starting this plant.";
    return "There is no such plant. It may have been deleted.";
  }

  #isOutOfStep({ revision, status }) {
    if (!this.#session) return false;
    if (revision > this.#model.revision) return true;
    if (!this.#panels.isBehind(status)) return false;
    this.#behindSince ??= Date.now();
    const isStalled = Date.now() - this.#behindSince > STALLED_MILLISECONDS;
    if (isStalled) this.#interruption = "The stream has stalled.";
    return isStalled;
  }

  async #connect() {
    this.#disconnect();
    const attempt = Symbol();
    this.#attempt = attempt;
    try {
      const description = await request(plantPath(this.id));
      if (attempt === this.#attempt) this.#begin(description);
    } catch (error) {
      if (!(error instanceof Problem)) throw error;
      if (attempt === this.#attempt) this.#onInterruption(error.message);
    }
  }

  #begin(description) {
    const model = new Model(description, this.#fleet.grant.topics);
    const seq = description.status?.seq ?? null;
    // A log that has become shorter no longer holds what is on the screen.
    if (model.identity !== this.#model?.identity || (seq !== null && seq < this.#seqSeen)) {
      this.#seqSeen = -1;
      this.#dropPanels();
      this.#model = model;
      this.#panels = new Panels(model, this.#fleet);
      fill(this.#body, this.#panels.elements);
    }
    this.#seqSeen = Math.max(this.#seqSeen, seq ?? -1);
    this.#heardAt = Date.now();
    this.#behindSince = null;
    this.#interruption = null;
    this.#session = new Session(this.id, {
      onRecord: (record) => this.#onRecord(record),
      onEnd: () => this.#onInterruption("The stream was interrupted."),
    });
    this.#panels.start(this.#session, description.status, this.#fleet.simulated.includes(this.id));
    this.#panels.refresh(description.status);
    this.#showCondition();
  }

  #onRecord(record) {
    if (record.type === "error") return; // The socket closes next.
    if (record.type !== "event") this.#seqSeen = Math.max(this.#seqSeen, record.seq);
    this.#heardAt = Date.now();
    this.#behindSince = null;
    if (record.type === "event" && record.revision > this.#model.revision) this.#connect();
    else this.#panels.add(record);
  }

  #onInterruption(why) {
    this.#disconnect();
    this.#interruption = why;
    this.#showCondition();
  }

  #disconnect() {
    this.#session?.close();
    this.#session = this.#attempt = null;
  }

  #dropPanels() {
    if (!this.#panels) return;
    this.#panels.close();
    this.#model = this.#panels = null;
    fill(this.#body);
  }

  #showInstead(message) {
    this.#disconnect();
    this.#dropPanels();
    this.#interruption = null;
    if (this.#body.firstChild?.firstChild?.textContent === message) return;
    fill(this.#body, el("p.card.blank", message, " ", el("a", { href: FLEET }, "Back to the fleet")));
  }

  #showCondition() {
    const overdue = (Date.now() - this.#heardAt) / 1000 - (this.#panels?.quietSeconds ?? Infinity);
    const isStale = this.#heading.show(this.#model, this.#interruption, overdue);
    this.element.classList.toggle("stale", isStale);
  }
}
