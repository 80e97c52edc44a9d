// The events of all plants, and the audit log.

import { el, listRow } from "../dom.js";
import { duration, UNKNOWN } from "../format.js";
import { plantLink } from "../route.js";
import { timestamp } from "../time.js";
import { eventTime, eventTitle } from "./event-text.js";
import { PagedList, PlantFilter } from "./list.js";

const EVENT_COLUMNS = ["Time", "Plant", "Event", "Message"];
const AUDIT_COLUMNS = ["Time", "Who", "Action", "Plant", "Details"];

export function eventsView(fleet) {
  const options = { columns: EVENT_COLUMNS, row: eventRow, none: "Nothing has happened yet." };
  return new RecordView(fleet, "Events", new PagedList("Newest first", "v1/events", options));
}

export function auditView(fleet) {
  const options = { columns: AUDIT_COLUMNS, row: auditRow, none: "Nothing has been changed yet." };
  return new RecordView(fleet, "Audit log", new PagedList("Newest first", "v1/audit", options));
}

class RecordView {
  #fleet;
  #filter;
  #list;

  constructor(fleet, title, list) {
    this.#fleet = fleet;
    this.#filter = new PlantFilter(fleet);
    this.#list = list;
    const heading = el("div.heading", el("h1", title), this.#filter.element);
    this.element = el("div.stack.list", heading, el("div.perishable", list.element));
  }

  update() {
    this.element.classList.toggle("stale", this.#fleet.state !== "online");
    this.#filter.update();
    this.#list.update();
  }

  close() {
    this.#list.close();
  }
}

function eventRow(event) {
  const plant = el("a", { href: plantLink(event.plant) }, event.plant);
  return listRow(EVENT_COLUMNS, [eventTime(event.plant, event), plant, eventTitle(event), event.message]);
}

function auditRow({ at, action, by, token, address, plant, cursor: _, ...details }) {
  const told = Object.entries(details).map(([name, value]) => [name, detailText(name, value ?? "")]);
  return listRow(AUDIT_COLUMNS, [
    el("span.moment", timestamp(at)),
    [el("p", by), el("p.note", [token, address].filter(Boolean).join(" from "))],
    el("strong.event", action.replaceAll("_", " ")),
    plant ?? UNKNOWN,
    told.map(
      ([name, text]) =>
        text !== "" && el("span.detail", el("span.note", name === "seconds" ? "for" : name), ` ${text} `),
    ),
  ]);
}

function detailText(name, value) {
  if (name === "seconds") return duration(value);
  if (Array.isArray(value)) return value.join(", ");
  return typeof value === "object" ? JSON.stringify(value) : String(value);
}
