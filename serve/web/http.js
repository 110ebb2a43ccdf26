// Requests with the API key, and their failures. URLs are relative, so the page works under a proxy's prefix.

import { announce } from "./dom.js";
import { recall, store } from "./storage.js";
import { inPageWords } from "./wording.js";

const STORED_KEY = "covrage-key";

export class Problem extends Error {
  /** `status` is 0 when no answer came. */
  constructor(status, detail, requestId, code) {
    super(inPageWords(detail));
    Object.assign(this, { status, detail, requestId, code });
  }
}

export const unreachable = () => new Problem(0, "the connection to the server failed");

export let key = recall("sessionStorage", STORED_KEY);

export function setKey(given) {
  key = given;
  store("sessionStorage", STORED_KEY, given);
}

/** Keeps the digits of integers that a JavaScript number would round, such as ids in metadata. */
export function parse(json) {
  const tooLarge = (value) => Number.isInteger(value) && !Number.isSafeInteger(value) && JSON.rawJSON;
  return JSON.parse(json, (_, value, context) => (tooLarge(value) ? JSON.rawJSON(context.source) : value));
}

export function problemOf(body, status) {
  if (status === 401) announce("locked");
  try {
    const problem = parse(body);
    return new Problem(status ?? problem.status, problem.detail.toString(), problem.request_id, problem.code);
  } catch {
    // A proxy's own refusal is not a problem document.
    return new Problem(status, `the server answered with status ${status}`);
  }
}

export async function request(url, { headers = {}, ...options } = {}) {
  if (key) headers.Authorization = `Bearer ${key}`;
  const response = await fetch(url, { ...options, headers }).catch(() => {
    options.signal?.throwIfAborted();
    throw unreachable();
  });
  if (!response.ok) throw problemOf(await response.text(), response.status);
  return response;
}

export const json = async (url, options) => parse(await (await request(url, options)).text());

/** A PUT that reports how much has been sent, which `fetch` cannot. */
export function put(url, body, signal, onProgress) {
  return new Promise((resolve, reject) => {
    const sending = new XMLHttpRequest();
    sending.open("PUT", url);
    if (key) sending.setRequestHeader("Authorization", `Bearer ${key}`);
    sending.upload.onprogress = (event) => onProgress(event.loaded / event.total);
    sending.onloadend = () => {
      if (!sending.status) reject(unreachable());
      else if (sending.status >= 300) reject(problemOf(sending.responseText, sending.status));
      else resolve(sending.responseText);
    };
    signal.addEventListener("abort", () => sending.abort());
    sending.send(body);
  }).then(parse);
}

/** The server-sent events of a response. `EventSource` can send neither a body nor a key. */
export async function* events(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let unread = "";
  for (;;) {
    const { value, done } = await reader.read().catch(() => ({ done: true }));
    if (done) return;
    const blocks = (unread + value).split("\n\n");
    unread = blocks.pop();
    for (const block of blocks) {
      const [, name, data] = block.match(/^event: (\w+)\ndata: (.*)$/s) ?? [];
      if (name) yield { name, data };
    }
  }
}
