// Numbers and lengths of time as text.

export const UNKNOWN = "–";
const LARGER_UNITS = [
  [86400, "d"],
  [3600, "h"],
  [60, "min"],
];

export function number(value, digits = 3) {
  if (!Number.isFinite(value)) return UNKNOWN;
  const rounded = Number(value.toPrecision(digits));
  const size = Math.abs(rounded);
  return size !== 0 && (size < 1e-3 || size >= 1e6) ? rounded.toExponential() : String(rounded);
}

/** With as many digits as tell apart two values `step` apart. */
export function toStep(value, step) {
  if (!Number.isFinite(value) || !(step > 0)) return number(value, 6);
  const place = Math.floor(Math.log10(step) + 1e-9);
  if (place >= -9 && Math.abs(value) < 1e9) return value.toFixed(Math.max(0, -place));
  const digits = Math.floor(Math.log10(Math.abs(value))) - place;
  return value.toExponential(Math.min(Math.max(digits, 0), 12));
}

export function quantity(value, unit, digits = 3) {
  return `${number(value, digits)} ${unit ?? ""}`.trimEnd();
}

export function duration(seconds) {
  if (seconds > 0 && seconds < 1) return `${number(seconds * 1000)} ms`;
  const [length, unit] = LARGER_UNITS.find(([length]) => seconds >= length) ?? [1, "s"];
  return `${number(seconds / length)} ${unit}`;
}

export function ago(seconds) {
  if (seconds == null) return "never";
  if (seconds < 1) return "just now";
  const [length, unit] = LARGER_UNITS.find(([length]) => seconds >= 2 * length) ?? [1, "s"];
  return `${Math.floor(seconds / length)} ${unit} ago`;
}

export function count(n, noun) {
  return `${n} ${noun}${n === 1 ? "" : "s"}`;
}

/** The first few names, and how many more there are. */
export function some(names, most = 3) {
  const rest = names.length - most;
  return rest > 0 ? `${names.slice(0, most).join(", ")} and ${rest} more` : names.join(", ");
}
