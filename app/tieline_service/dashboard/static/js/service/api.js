// Requests to the service, relative to the page and with the token if there is one.

import { Remembered } from "../storage.js";

export const token = new Remembered("sessionStorage", "token");

/** `status` is 0 if no answer came. `errors` lists {field, message} for a bad plant. */
export class Problem extends Error {
  constructor({ status = 0, detail, errors = [] }) {
    super(detail);
    Object.assign(this, { status, errors });
  }
}

/** Options beside `query` and `seconds` go to fetch. */
export async function request(path, { query, seconds = 30, ...options } = {}) {
  const headers = token.value ? { Authorization: `Bearer ${token.value}` } : {};
  if (options.body) headers["Content-Type"] = "application/json";
  const signal = AbortSignal.timeout(seconds * 1000);
  const response = await fetch(address(path, query), {
    ...options,
    headers,
    signal,
    cache: "no-store",
  }).catch(() => Promise.reject(new Problem({ detail: "The service does not answer." })));
  const answer = await response.json().catch(() => null);
  if (response.ok && answer) return answer;
  // A proxy's error page is not a problem document.
  const detail = answer?.detail ?? `The service gave no usable answer (HTTP ${response.status}).`;
  throw new Problem({ status: response.status, detail, errors: answer?.errors });
}

export function plantPath(id) {
  return `v1/plants/${encodeURIComponent(id)}`;
}

export function address(path, query = {}) {
  const url = new URL(path, document.baseURI);
  url.search = new URLSearchParams(Object.entries(query).filter(([, value]) => value != null));
  return url;
}

/** For `catch`: a refusal or an outage gives null, and a fault of this page is still thrown. */
export function orNothing(error) {
  if (error instanceof Problem) return null;
  throw error;
}
