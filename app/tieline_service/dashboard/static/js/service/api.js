// Requests to the service, relative to the page and with the token if there is one.

import { Remembered } from "../storage.js";

export const token = new Remembered("sessionStorage", "token");

/** `status` is 0 if no answer came. `errors` lists {field, message} for a bad plant. */
export class Problem extends Error {
  constructor({ status = 0, code = "", detail, errors = [] }) {
    super(detail);
    Object.assign(this, { status, code, errors });
  }
}

/** The answer's JSON. The options are those of `exchange`. */
export async function request(path, options) {
  const { response, text } = await exchange(path, options);
  return parseJson(text) ?? Promise.reject(unusable(response));
}

/**
 * Gives {response, text}, or throws a Problem. It waits for `seconds`, or until `signal` aborts it, which
 * makes the service stop work on it too. Options beside those and `query` go to fetch.
 */
export async function exchange(path, { query, seconds = 30, signal, ...options } = {}) {
  const headers = { ...options.headers };
  if (token.value) headers.Authorization = `Bearer ${token.value}`;
  if (options.body) headers["Content-Type"] = "application/json";
  const limit = AbortSignal.any([AbortSignal.timeout(seconds * 1000), signal].filter(Boolean));
  const response = await fetch(address(path, query), {
    ...options,
    headers,
    signal: limit,
    cache: "no-store",
  }).catch(() => Promise.reject(new Problem({ detail: "The service does not answer." })));
  const text = await response
    .text()
    .catch(() => Promise.reject(new Problem({ detail: "The service's answer broke off." })));
  if (response.ok) return { response, text };
  // A proxy's error page is not a problem document.
  const problem = parseJson(text);
  throw problem?.detail ? new Problem({ ...problem, status: response.status }) : unusable(response);
}

export function plantPath(id) {
  return `v1/plants/${encodeURIComponent(id)}`;
}

export function address(path, query = {}) {
  const url = new URL(path, document.baseURI);
  url.search = toQuery(query);
  return url;
}

/** A list repeats its parameter, and null leaves it out. */
export function toQuery(parameters) {
  const pairs = Object.entries(parameters).flatMap(([name, values]) =>
    [values ?? []].flat().map((value) => [name, value]),
  );
  return new URLSearchParams(pairs);
}

/** For `catch`: a refusal or an outage is given back, and a fault of this page is still thrown. */
export function asProblem(error) {
  if (error instanceof Problem) return error;
  throw error;
}

/** For `catch`, where the reason does not matter. */
export function orNothing(error) {
  asProblem(error);
  return null;
}

function parseJson(text) {
  try {
    return JSON.parse(text);
  } catch {
    return null;
  }
}

function unusable({ status }) {
  return new Problem({ status, detail: `The service gave no usable answer (HTTP ${status}).` });
}
