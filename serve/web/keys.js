// The keys of the open gallery, from which its filters and its folders are made.

import { keys } from "./api.js";
import { announce } from "./dom.js";

let known = {};
let loading;

export const keysOf = (gallery) => (known.gallery === gallery ? known.answer : undefined);

/** Asks once for each gallery, unless it has `changed`. Without an answer, a filter can still be written as JSON. */
export async function loadKeys(gallery, changed = false) {
  if (known.gallery === gallery && !changed) return;
  if (known.gallery !== gallery) known = { gallery };
  loading?.abort();
  const { signal } = (loading = new AbortController());
  const answer = await keys(gallery, signal).catch(() => null);
  if (signal.aborted) return;
  if (!answer) known = known.answer ? known : {};
  else if (JSON.stringify(answer) !== JSON.stringify(known.answer)) {
    known = { gallery, answer };
    announce("keys");
  }
}
