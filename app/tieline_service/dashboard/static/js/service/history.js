// Reads a plant's past. The service computes it again from the frames, which can take long, so every read
// takes the `signal` that abandons it.

import { parseCsv } from "../csv.js";
import { exchange, plantPath, request } from "./api.js";

const PATIENCE_SECONDS = 600;
const MOST_ROWS = 10_000;

/** One page of records. */
export async function readRecords(id, query, signal) {
  return JSON.parse(await readFirstPage(id, query, signal));
}

/** Pages of CSV as {header, rows}, oldest first, to the end of the log or of the query's span. */
export async function* readTables(id, choices, signal) {
  const query = { ...choices, format: "csv" };
  let text = await readFirstPage(id, query, signal);
  for (;;) {
    const [header, ...rows] = parseCsv(text);
    if (!rows.length) return;
    yield { header, rows };
    text = await readPage(id, { ...query, after: rows.at(-1)[header.indexOf("seq")] }, signal);
  }
}

export function readTrend(id, query, signal) {
  return request(`${plantPath(id)}/trend`, { query, signal, seconds: PATIENCE_SECONDS });
}

/** The oldest record that retention has left, or undefined. Frames are the cheapest to ask for. */
export async function oldestRecord({ id, topics, estimateTopics }, signal) {
  const topic = topics.has("frame") ? "frame" : estimateTopics[0];
  const [record] = await readRecords(id, { topic, limit: 1 }, signal);
  return record;
}

/** If `query.after` has expired, the page starts at the oldest record that is left. */
async function readFirstPage(id, query, signal) {
  try {
    return await readPage(id, query, signal);
  } catch (error) {
    if (error.code !== "position_expired" || query.after == null) throw error;
    return readPage(id, { ...query, after: null }, signal);
  }
}

async function readPage(id, query, signal) {
  const options = { query: { limit: MOST_ROWS, ...query }, signal, seconds: PATIENCE_SECONDS };
  return (await exchange(`${plantPath(id)}/history`, options)).text;
}
