// Questions about the log that its oldest-first route does not answer in one request.

import { plantPath, request } from "./api.js";

const PAGE = 500;

/** The latest events: at least `wanted` if there are so many. Bisects for a page that is not full. */
export async function latestEvents(id, wanted) {
  let page = await read(id, { topic: "event", limit: PAGE });
  if (page.length < PAGE) return page;
  let [tooEarly, tooLate] = [page[0].seq - 1, Infinity];
  while (tooLate - tooEarly > 1) {
    const after = tooLate === Infinity ? 4 * page.at(-1).seq + 1 : Math.floor((tooEarly + tooLate) / 2);
    const found = await read(id, { topic: "event", limit: PAGE, after });
    if (found.length < wanted) tooLate = after;
    else if (found.length < PAGE) return found;
    else [tooEarly, page] = [after, found];
  }
  return page;
}

/** The seq of the oldest record that retention has left, or null. */
export async function oldestSeq(id, topic) {
  const [record] = await read(id, { topic, limit: 1 });
  return record?.seq ?? null;
}

function read(id, query) {
  return request(`${plantPath(id)}/history`, { query });
}
