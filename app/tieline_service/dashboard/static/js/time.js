// Times as text and back, in the zone that the user has chosen. A time is in seconds since 1970.

import { toStep, UNKNOWN } from "./format.js";
import { Remembered } from "./storage.js";

// A time below this is taken to count from the start of a recording, and not from 1970.
const EARLIEST_DATE = 1e8;
const LATEST_DATE = 2.5e11;
const DAY = 86400;

const chosen = new Remembered("localStorage", "zone");

/** "utc" or "local". */
export function currentZone() {
  return chosen.value === "local" ? "local" : "utc";
}

export function setZone(zone) {
  if (zone === currentZone()) return;
  chosen.set(zone);
  dispatchEvent(new Event("zonechange"));
}

/** The seconds by which the zone is ahead of UTC at that time. Summer time changes them. */
export function zoneOffset(t, zone = currentZone()) {
  return zone === "local" && isDate(t) ? -60 * new Date(t * 1000).getTimezoneOffset() : 0;
}

/** As in "UTC" or "UTC+05:30". */
export function zoneName(t = Date.now() / 1000, zone = currentZone()) {
  const offset = zoneOffset(t, zone);
  return offset ? `UTC${offset > 0 ? "+" : "−"}${digitsOf(Math.abs(offset)).slice(11, 16)}` : "UTC";
}

export function isDate(t) {
  return t >= EARLIEST_DATE && t < LATEST_DATE;
}

/** The time of day, as finely as a step of `step` seconds needs. */
export function clock(t, step = 1) {
  if (!isDate(t)) return `${toStep(t, step)} s`;
  return wallClock(t).slice(11, step >= 60 ? 16 : step >= 1 ? 19 : step >= 0.1 ? 21 : 23);
}

/** For an axis, on which midnight bears the date. */
export function tickLabel(t, step) {
  const isMidnight = isDate(t) && (t + zoneOffset(t)) % DAY === 0;
  return isMidnight ? wallClock(t).slice(0, 10) : clock(t, step);
}

/** The date, the time of day and the zone. */
export function timestamp(t) {
  if (t == null) return UNKNOWN;
  return isDate(t) ? `${wallClock(t).slice(0, 10)} ${clock(t)} ${zoneName(t)}` : clock(t, 0.01);
}

/** Two times, with the date and the zone given once if they share them. */
export function period(from, to) {
  const step = Math.min((to - from) / 10, 1);
  if (!isDate(from)) return `${clock(from, step)} to ${clock(to, step)}`;
  const [firstDay, lastDay] = [from, to].map((t) => wallClock(t).slice(0, 10));
  const start = [firstDay, clock(from, step), zoneName(from) !== zoneName(to) && zoneName(from)];
  const end = [lastDay !== firstDay && lastDay, clock(to, step), zoneName(to)];
  return [...start, "to", ...end].filter(Boolean).join(" ");
}

/** What a clock in the zone shows, as in 2026-03-01T03:12:00.000. */
export function wallClock(t, zone = currentZone()) {
  return digitsOf(t + zoneOffset(t, zone));
}

export function fromWallClock(text, zone) {
  return Date.parse(zone === "local" ? text : `${text}Z`) / 1000;
}

/** For addresses and files: ISO 8601 in UTC, to the microsecond. A time that is no date stays in seconds. */
export function toIso(t) {
  const [seconds, fraction] = t.toFixed(6).split(".");
  return isDate(t) ? `${digitsOf(Number(seconds)).slice(0, 19)}.${fraction}Z` : t.toFixed(6);
}

/** Seconds, or ISO 8601, which is in UTC unless it names a zone. NaN for anything else. */
export function parseTime(text) {
  if (!/^\d{4}-\d\d-\d\d/.test(text)) return text.trim() ? Number(text) : NaN;
  // In an address that was typed, the + of an offset has become a space.
  const iso = text.replace(/(?<=:\d\d(?:\.\d+)?) (?=\d)/, "+");
  return Date.parse(/:.*[Z+-]/.test(iso) ? iso : `${iso}Z`) / 1000;
}

function digitsOf(t) {
  return new Date(Math.round(t * 1000)).toISOString().slice(0, 23);
}
