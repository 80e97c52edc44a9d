// Rows of estimates: what they say, and how history gives them.

import { asText } from "../csv.js";
import { toStep } from "../format.js";
import { readTables } from "../service/history.js";
import { VALUES } from "../service/stream.js";

/** The names of the flag bits, lowest first. */
export const FLAG_NAMES = [
  "gap",
  "missing",
  "bad_data",
  "starting",
  "recovering",
  "mismatch",
  "held_input",
  "partial",
  "frozen",
];
/** The flags of a frame that lost some or all of its values. */
export const LOSSES = flagBits(["gap", "missing", "bad_data", "frozen"]);
/** An error band reaches this many standard deviations to each side. */
export const SIGMAS = 2;

export function flagNames(flags) {
  return FLAG_NAMES.filter((_, bit) => flags & (1 << bit));
}

export function flagBits(names) {
  return FLAG_NAMES.reduce((flags, name, bit) => (names.includes(name) ? flags | (1 << bit) : flags), 0);
}

/** A signal's value in a row, and the half-width of its band. */
export function reading(row, { valueColumn, stdColumn }) {
  if (!row) return "";
  const margin = SIGMAS * row[stdColumn];
  return `${toStep(row[valueColumn], margin / 10)} ± ${toStep(margin, margin / 10)}`;
}

/** A signal may be undefined, and only null breaks a line. */
export function finiteOrNull(value) {
  return Number.isFinite(value) ? value : null;
}

/** Pages of rows from history, in which only `signals` have values. `where` is part of the query. */
export async function* readRows(model, topic, signals, where, signal) {
  // The names of hundreds would not fit in an address.
  const names = signals === model.signals ? null : signals.map(({ name }) => name);
  const query = { topic, names, std: true, signals: true, ...where };
  for await (const table of readTables(model.id, query, signal)) {
    const hasAnySignal = table.header.length > VALUES; // An earlier revision may have had none of them.
    if (hasAnySignal) yield toRows(table, topic, signals, model.rowWidth);
  }
}

/**
 * The rows of a page of history, laid out as the socket's. Its columns are seq, t, the values, their standard
 * deviations and the flags. They are found by name, as an earlier revision of the plant may have had others.
 */
function toRows({ header, rows }, topic, signals, width) {
  const count = (header.length - VALUES) / 2;
  const headings = header.slice(2, 2 + count);
  const found = signals.flatMap((signal) => {
    const heading = asText(
      signal.kind === "input" && topic === "estimate" ? `f_${signal.name}` : signal.name,
    );
    // A state and an input may share a name, and the states come first.
    const place = signal.kind === "state" ? headings.indexOf(heading) : headings.lastIndexOf(heading);
    return place < 0 ? [] : [[signal, 2 + place]];
  });
  return rows.map((cells) => {
    const row = new Float64Array(width).fill(NaN);
    row.set([Number(cells[0]), Number(cells[1]), flagBits(cells.at(-1).split(" "))]);
    for (const [{ valueColumn, stdColumn }, column] of found) {
      row[valueColumn] = parseFloat(cells[column]);
      row[stdColumn] = parseFloat(cells[column + count]);
    }
    return row;
  });
}
