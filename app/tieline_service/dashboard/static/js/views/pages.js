// The views beside those of the fleet and of a plant, and which tokens may open each.

import { AlarmsView } from "../alarms/view.js";
import { auditView, eventsView } from "./records.js";

export const PAGES = [
  {
    path: "alarms",
    title: "Alarms",
    isAllowed: (fleet) => fleet.readsEvents,
    open: (fleet) => new AlarmsView(fleet),
  },
  { path: "events", title: "Events", isAllowed: (fleet) => fleet.readsEvents, open: eventsView },
  { path: "audit", title: "Audit log", isAllowed: (fleet) => fleet.may("audit"), open: auditView },
];
