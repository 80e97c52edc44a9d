// Reads the service's CSV, and writes the page's own.

const CELL = /(?:"((?:[^"]|"")*)"|([^,\r\n]*))(,|\r?\n|$)/gy;
const FORMULA = /^\s*[=+@-]|^ *[\t\r\n]/;

/** The rows, each a list of strings. */
export function parseCsv(text) {
  const rows = [[]];
  for (const [, quoted, plain, separator] of text.trimEnd().matchAll(CELL)) {
    rows.at(-1).push(plain ?? quoted.replaceAll('""', '"'));
    if (!separator) break;
    if (separator !== ",") rows.push([]);
  }
  return rows;
}

/** A number that is not known leaves its cell empty. */
export function toCsv(rows) {
  return rows.map((row) => `${row.map(cell).join(",")}\r\n`).join("");
}

/** As in the service's CSV, text that a spreadsheet would run as a formula gets a leading apostrophe. */
export function asText(text) {
  return FORMULA.test(text) && Number.isNaN(Number(text)) ? `'${text}` : text;
}

function cell(value) {
  if (typeof value !== "string") return Number.isFinite(value) ? value : "";
  const text = asText(value);
  return /[",\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}
