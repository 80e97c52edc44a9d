// Saves the span on the screen, as it is drawn or as the frames that were received, and gives its link.

import { asText, toCsv } from "../csv.js";
import { button, el, fill, openDialog } from "../dom.js";
import { count } from "../format.js";
import { address, asProblem, Problem } from "../service/api.js";
import { oldestRecord, readTables } from "../service/history.js";
import { isDate, parseTime, period, timestamp, toIso } from "../time.js";

// The browser holds a download until it is whole. This many values make a file of about 400 MB.
const MOST_VALUES = 20e6;

/**
 * `range` is [from, to], `href` its link, and `now` the time of the plant's last frame. `table` is a promise
 * of what is drawn, or of null if not all of that could be read.
 */
export function openExport(model, { range, now, table, href }) {
  const [from, to] = range;
  const received = now < from ? range : [from, Math.min(to, now + model.dt / 2)];
  const closing = new AbortController();
  const body = el(
    "div",
    el("p", period(from, to)),
    plotsOffer(model, range, table),
    model.topics.has("frame") && rawOffer(model, received, closing.signal),
    linkOffer(href),
    el(
      "div.tools",
      button("Close", () => dialog.close()),
    ),
  );
  const dialog = openDialog("Export", body);
  dialog.addEventListener("close", () => closing.abort());
}

function offer(title, ...content) {
  return el("section.offer", el("h3", title), ...content);
}

function plotsOffer(model, range, promisedTable) {
  const note = el("p.note", { role: "status" }, "Loading history…");
  const start = el("button", { type: "button", disabled: true }, "Save plots as CSV");
  promisedTable.then((table) => {
    if (!table) return fill(note, "The history of this span could not be read.");
    fill(note, `${count(table.length - 1, "row")} of the plotted signals, with times in UTC.`);
    start.onclick = () => save([toCsv(table)], fileName(model, range, "plots"));
    start.disabled = table.length === 1;
  });
  return offer("What is on the screen", note, start);
}

function linkOffer(href) {
  const link = el("input", {
    readonly: true,
    value: href,
    "aria-label": "Link",
    onfocus: () => link.select(),
  });
  const note = el("p.note", "It opens these signals at this time, and holds no token.");
  return offer("A link to this span", note, link);
}

function rawOffer(model, range, signal) {
  const [from, to] = range;
  const note = el("p.note", "The measurements as received, for tieline estimate and tieline analyse.");
  if (((to - from) / model.dt) * (model.channels + 1) > MOST_VALUES) {
    const advice = el("p", "This span is too large for a browser. Choose a shorter one, or run:");
    const where = `--url ${address(".").href.slice(0, -1)} --from ${toIso(from)} --to ${toIso(to)}`;
    return offer("Raw frames", note, advice, el("code", `tieline export ${model.id} ${where} -o frames.csv`));
  }
  const progress = el("p", { role: "status" });
  const start = button("Save raw frames", async () => {
    start.disabled = true;
    const tell = (text) => fill(progress, text);
    const problem = await saveFrames(model, range, tell, signal).catch(asProblem);
    if (problem) tell(el("span.error", `Nothing was saved. ${problem.message}`));
    start.disabled = false;
  });
  return offer("Raw frames", note, start, progress);
}

async function saveFrames(model, [from, to], tell, signal) {
  const recording = new Recording(model);
  tell("Reading…");
  const query = { topic: "frame", from, to, times: isDate(from) ? "iso" : null };
  for await (const table of readTables(model.id, query, signal)) {
    recording.add(table);
    tell(`Reading: ${count(recording.frames, "frame")} so far. Closing this stops it.`);
  }
  if (!recording.frames) throw new Problem({ detail: "There are no frames in this span." });
  const oldest = await oldestRecord(model, signal);
  save(recording.pieces, fileName(model, [from, to], "frames"));
  const expired =
    oldest.seq > 0 && oldest.t > from ? ` Those before ${timestamp(oldest.t)} have expired.` : "";
  tell(`Saved ${count(recording.frames, "frame")}.${expired}`);
}

/** CSV as `tieline export` writes it: a row of names, a row of units, and the frames. */
class Recording {
  pieces = [];
  frames = 0;
  #units;
  #channels = null;
  #latest = -Infinity;

  constructor({ units, angles }) {
    const pairs = [...units, ...[...angles].map((name) => [name, "rad"])];
    this.#units = new Map(pairs.map(([name, unit]) => [asText(name), unit]));
  }

  /** A page of history, whose columns are seq, t and the channels. */
  add({ header: [, , ...channels], rows }) {
    if (!this.#channels) {
      this.#channels = channels;
      this.pieces.push(
        toCsv([
          ["t", ...channels],
          ["", ...channels.map((name) => this.#units.get(name) ?? "")],
        ]),
      );
    }
    if (channels.join() !== this.#channels.join()) throw breakAt(rows[0], "The plant's channels change");
    for (const row of rows) {
      const t = parseTime(row[1]);
      if (t < this.#latest) throw breakAt(row, "The clock steps back");
      this.#latest = t;
    }
    this.pieces.push(new Blob(rows.map((row) => `${row.slice(1).join()}\r\n`)));
    this.frames += rows.length;
  }
}

function breakAt([, t], what) {
  const remedy = "Choose a span on one side, or use tieline export, which writes a file for each.";
  return new Problem({ detail: `${what} at ${t}, which one recording cannot hold. ${remedy}` });
}

function fileName({ id }, [from], what) {
  return `${id}-${what}-${toIso(from).replace(/[-:]|\.\d+/g, "")}.csv`;
}

function save(pieces, name) {
  const url = URL.createObjectURL(new Blob(pieces, { type: "text/csv" }));
  el("a", { href: url, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(url), 60_000);
}
