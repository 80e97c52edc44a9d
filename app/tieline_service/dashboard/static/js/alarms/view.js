// The alarms of all plants: the open ones, the most urgent first, and the record of the closed ones.

import { card, el, fillIfChanged, listRow, setText, table } from "../dom.js";
import { duration, number, quantity } from "../format.js";
import { currentRoute, plantLink } from "../route.js";
import { moment } from "../views/event-text.js";
import { alarmSubject } from "../views/health.js";
import { PagedList, PlantFilter } from "../views/list.js";
import { actionButtons, handling } from "./actions.js";

const COLUMNS = ["State", "Plant", "Alarm", "Raised", "Handling"];
// The label and tone of each state, the most urgent first.
const STATES = {
  unacknowledged: ["Unacknowledged", "bad"],
  cleared: ["Ended, unacknowledged", "warn"],
  acknowledged: ["Acknowledged", "warn"],
  shelved: ["Shelved", "idle"],
  closed: ["Closed", "good"],
};
const URGENCY = Object.keys(STATES);

export class AlarmsView {
  #fleet;
  #filter;
  #open = el("tbody");
  #table = table(COLUMNS, this.#open);
  #none = el("p.blank");
  #closed;

  constructor(fleet) {
    this.#fleet = fleet;
    this.#filter = new PlantFilter(fleet);
    const row = (alarm) => this.#row(alarm);
    const none = "No alarm has been closed.";
    this.#closed = new PagedList("Closed", "v1/alarms", {
      columns: COLUMNS,
      row,
      none,
      query: { state: "closed" },
    });
    this.element = el(
      "div.stack.list.alarms",
      el("div.heading", el("h1", "Alarms"), this.#filter.element),
      el("div.stack.perishable", card("Open", null, this.#table, this.#none), this.#closed.element),
    );
  }

  update() {
    const { alarms, state } = this.#fleet;
    const plant = currentRoute().choices.get("plant");
    const open = (alarms ?? [])
      .filter((alarm) => !plant || alarm.plant === plant)
      .map((alarm) => this.#withPresentFigures(alarm))
      .sort((one, other) => URGENCY.indexOf(one.state) - URGENCY.indexOf(other.state));
    fillIfChanged(this.#open, open, (alarm) => this.#row(alarm));
    this.#table.hidden = open.length === 0;
    setText(this.#none, alarms ? (open.length ? "" : "No alarm is open.") : "The alarms cannot be read.");
    this.element.classList.toggle("stale", state !== "online");
    this.#filter.update();
    this.#closed.update();
  }

  close() {
    this.#closed.close();
  }

  /** The record has the figures of an alarm's last event, and the status those of now. */
  #withPresentFigures(alarm) {
    const { peak, unit, damping } =
      this.#fleet.find(alarm.plant)?.status?.alarms.find(({ id }) => id === alarm.id) ?? alarm;
    // Rounded as they are shown, so that a row is rebuilt only when its text changes.
    return { ...alarm, unit, peak: Number(number(peak)), damping: damping && Number(number(damping, 2)) };
  }

  #row(alarm) {
    const [label, tone] = STATES[alarm.state];
    const ending =
      alarm.cleared == null
        ? "Still up"
        : `Ended after ${duration(Math.max(alarm.cleared - alarm.since, 0))}`;
    return listRow(COLUMNS, [
      el("span.badge", { "data-tone": tone }, label),
      el("a", { href: plantLink(alarm.plant) }, alarm.plant),
      [el("p", alarmSubject(alarm), " ", el("span.tag", alarm.level)), el("p.note", details(alarm))],
      [moment(alarm.plant, alarm.since, alarm), el("p.note", ending), el("p.note", alarm.reason)],
      [
        handling(alarm).map((text) => el("p", text)),
        el("div.tools", actionButtons(this.#fleet, alarm.plant, alarm)),
      ],
    ]);
  }
}

function details({ kind, peak, unit, damping, source }) {
  const size = kind === "damping" ? `Damping ${number(100 * damping, 2)}%.` : `Peak ${quantity(peak, unit)}.`;
  return `${size} ${source?.message ?? ""}`;
}
