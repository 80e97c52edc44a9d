// The buckets of a trend that are on the screen. It offers what FrameSheet does.

import { count, duration, toStep } from "../format.js";
import { timestamp, toIso } from "../time.js";
import { flagBits, LOSSES } from "./rows.js";

const FIGURES = ["min", "mean", "max"];
// The faintest shade of a bucket that lost data, however few of its frames did.
const LEAST_SHARE = 0.35;

export class TrendSheet {
  #buckets;

  constructor(buckets, step) {
    this.#buckets = buckets;
    /** The seconds in a bucket. */
    this.step = step;
    this.times = buckets.map(({ from, to }) => (from + to) / 2);
    this.firstTime = buckets.find((bucket) => bucket.count > 0)?.from;
    this.marks = buckets.flatMap(marksOf);
  }

  get legend() {
    return [
      ["settled", `Mean of each ${duration(this.step)}`],
      ["band", "Minimum to maximum"],
      ["loss", "Data lost"],
    ];
  }

  lines({ uniqueName }) {
    const [min, settled, max] = FIGURES.map((figure) =>
      this.#buckets.map(({ values }) => values.get(uniqueName)?.[figure] ?? null),
    );
    return { min, settled, max };
  }

  readouts({ uniqueName }, index) {
    const bucket = this.#buckets[index] ?? this.#buckets.findLast((each) => each.count > 0);
    const { min, mean, max } = bucket?.values.get(uniqueName) ?? {};
    if (mean == null) return [];
    const [low, middle, high] = [min, mean, max].map((value) => toStep(value, (max - min) / 100));
    return [null, ["mean", `${middle} (${low} to ${high})`]];
  }

  remark(index) {
    const bucket = this.#buckets[index];
    if (!bucket) return "";
    const frames = bucket.count ? count(bucket.count, "frame") : "no data";
    return [...bucket.flags, `${frames} from ${timestamp(bucket.from)}`].join(" · ").replaceAll("_", " ");
  }

  errorText() {
    return "";
  }

  /** A header and a row for each bucket, stamped with its start. One without data has empty cells. */
  table(signals) {
    const headings = signals.flatMap(({ uniqueName }) => FIGURES.map((figure) => `${uniqueName}_${figure}`));
    const rows = this.#buckets.map((bucket) => [
      toIso(bucket.from),
      ...signals.flatMap(({ uniqueName }) =>
        FIGURES.map((figure) => bucket.values.get(uniqueName)?.[figure]),
      ),
      bucket.count,
      bucket.flagged,
      bucket.flags.join(" "),
    ]);
    return [["t", ...headings, "count", "flagged", "flags"], ...rows];
  }
}

function marksOf({ from, to, count, flagged, flags }) {
  const trouble = ["damaged", "pending"].find((kind) => flags.includes(kind));
  if (trouble) return [{ kind: trouble, from, to }];
  if (!(flagBits(flags) & LOSSES)) return [];
  return [{ kind: "loss", from, to, share: Math.max(flagged / count, LEAST_SHARE) }];
}
