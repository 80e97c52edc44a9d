// Poles and zeros in the z-plane. A grid's slow modes crowd around z = 1, which then gets a map of its own.

import { el, svg } from "../dom.js";
import { count, number } from "../format.js";

const SIZE = 220;
const MARK = 3.5;
const FARTHEST = 2.5;
// The design's own tolerance for a zero on the unit circle.
const ON_CIRCLE = 1e-6;

export function poleZeroMaps(poles, zeros) {
  const points = [...poles, ...zeros];
  const reach = 1.12 * Math.min(Math.max(1, ...points.map(size)), FARTHEST);
  const distances = points.map(([re, im]) => Math.hypot(re - 1, im)).sort((one, other) => one - other);
  const crowd = 1.4 * distances[Math.floor(0.6 * distances.length)];
  const beyond = points.filter((point) => !isWithin(point, 0, reach)).length;
  const legend = el(
    "ul.legend",
    el("li.key.pole", count(poles.length, "pole")),
    el("li.key.zero", count(zeros.filter((zero) => !isUnstable(zero)).length, "stable zero")),
    el("li.key.zero.unstable", `${zeros.filter(isUnstable).length} on or outside the circle`),
    beyond > 0 && el("li", `${beyond} too far out to draw`),
  );
  return el(
    "div.pole-zero",
    map("The unit circle", poles, zeros, 0, reach),
    points.length > 4 &&
      crowd > 0 &&
      crowd < 0.5 &&
      map(`Within ${number(crowd, 2)} of z = 1`, poles, zeros, 1, crowd),
    legend,
  );
}

function map(caption, poles, zeros, centre, reach) {
  const scale = SIZE / (2 * reach);
  const place = ([re, im]) => [SIZE / 2 + (re - centre) * scale, SIZE / 2 - im * scale];
  const [x0, y0] = place([0, 0]);
  const visible = (points) => points.filter((point) => isWithin(point, centre, reach));
  const drawing = svg(
    "svg",
    { viewBox: `0 0 ${SIZE} ${SIZE}`, role: "img", "aria-label": `Pole-zero map. ${caption}` },
    svg("circle.unit", { cx: x0, cy: y0, r: scale }),
    svg("path.axes", { d: `M0 ${y0}H${SIZE}M${x0} 0V${SIZE}` }),
    visible(poles).map((pole) => poleMark(pole, place(pole))),
    visible(zeros).map((zero) => zeroMark(zero, place(zero))),
  );
  return el("figure", drawing, el("figcaption.note", caption));
}

function poleMark(pole, [x, y]) {
  const d = `M${x - MARK} ${y - MARK}l${2 * MARK} ${2 * MARK}m0 ${-2 * MARK}l${-2 * MARK} ${2 * MARK}`;
  return svg("path.pole", { d }, svg("title", `Pole at ${complex(pole)}`));
}

function zeroMark(zero, [cx, cy]) {
  const selector = isUnstable(zero) ? "circle.zero.unstable" : "circle.zero";
  return svg(selector, { cx, cy, r: MARK + 1 }, svg("title", `Zero at ${complex(zero)}`));
}

function size([re, im]) {
  return Math.hypot(re, im);
}

function isUnstable(zero) {
  return size(zero) > 1 - ON_CIRCLE;
}

function isWithin([re, im], centre, reach) {
  return Math.abs(re - centre) <= reach && Math.abs(im) <= reach;
}

function complex([re, im]) {
  return im ? `${number(re, 5)} ${im < 0 ? "-" : "+"} ${number(Math.abs(im), 5)}j` : number(re, 5);
}
