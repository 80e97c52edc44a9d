// Axes in the theme's colours.

import { number, toStep } from "../format.js";
import { colour } from "../theme.js";
import { tickLabel, zoneOffset } from "../time.js";

export const FONT = "11px Inter, system-ui, sans-serif";
const DIGIT_PIXELS = 7;
const FRACTIONS = [-9, -8, -7, -6, -5, -4, -3, -2, -1].flatMap(oneTwoFive);
const CLOCK_STEPS = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200];
const DAYS = [0, 1, 2, 3, 4, 5, 6, 7, 8].flatMap(oneTwoFive).map((days) => days * 86400);
/** Round lengths of time, in seconds. */
export const TIME_STEPS = [...FRACTIONS, ...CLOCK_STEPS, ...DAYS];
const ROUND_STEPS = Array.from({ length: 61 }, (_, index) => index - 30).flatMap(oneTwoFive);

export function timeAxis() {
  return axis({
    size: 24,
    space: 85,
    incrs: TIME_STEPS,
    splits: (_plot, _axis, from, to, step) => timeTicks(from, to, step),
    values: (plot, ticks, _axis, _space, step) =>
      ticks.map((t) => (isNearEnd(plot, t) ? "" : tickLabel(t, step))),
  });
}

export function valueAxis() {
  return axis({
    size: widthOfLabels,
    space: 28,
    incrs: ROUND_STEPS,
    values: (_plot, ticks, _axis, _space, step) => ticks.map((value) => toStep(value, step)),
  });
}

/** For a logarithmic scale: every decade, with its 2 and 5 where they fit. */
export function logAxis({ isVertical, label = (value) => number(value) }) {
  return axis({
    size: isVertical ? widthOfLabels : 24,
    splits: ({ bbox }, _axis, low, high) =>
      logTicks(low, high, (isVertical ? bbox.height / 18 : bbox.width / 48) / uPlot.pxRatio),
    filter: (_plot, ticks) => ticks,
    values: (_plot, ticks) => ticks.map(label),
  });
}

function axis(options) {
  const grid = { stroke: () => colour("grid"), width: 1 };
  return { font: FONT, stroke: () => colour("muted"), grid, ticks: { show: false }, gap: 6, ...options };
}

/** At round times of the chosen zone, on both sides of a change to or from summer time. */
function timeTicks(from, to, step) {
  const ticks = [];
  for (const offset of new Set([zoneOffset(from), zoneOffset(to)])) {
    for (let index = Math.ceil((from + offset) / step); index * step - offset <= to; index++) {
      const t = index * step - offset;
      if (zoneOffset(t) === offset) ticks.push(t);
    }
  }
  return ticks;
}

/** A label there would be cut off by the edge of the canvas. */
function isNearEnd(plot, t) {
  return plot.valToPos(t, "x") > plot.bbox.width / uPlot.pxRatio - 3.5 * DIGIT_PIXELS;
}

function widthOfLabels(_plot, labels) {
  return 10 + DIGIT_PIXELS * Math.max(7, ...(labels ?? []).map((label) => label.length));
}

/** `room` is how many labels would fit side by side. */
function logTicks(low, high, room) {
  const [first, last] = [Math.floor(Math.log10(low)), Math.ceil(Math.log10(high))];
  const powers = Array.from({ length: last - first + 1 }, (_, index) => first + index);
  const stride = Math.ceil(Math.log(high / low) / Math.log(10) / Math.max(room, 1));
  const ticks =
    Math.log2(high / low) <= room
      ? powers.flatMap(oneTwoFive)
      : powers.filter((power) => power % stride === 0).map((power) => Number(`1e${power}`));
  return ticks.filter((tick) => tick >= low && tick <= high);
}

function oneTwoFive(power) {
  return [1, 2, 5].map((digit) => Number(`${digit}e${power}`));
}
