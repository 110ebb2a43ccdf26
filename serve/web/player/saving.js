// Clips as downloads. A cut goes on when the player moves on or closes.

import { cut, original, server } from "../api.js";
import { element } from "../dom.js";
import { clock, isStill } from "../format.js";
import { Problem } from "../http.js";
import { partOf } from "./trims.js";

const [BUSY_TRIES, BUSY_MS] = [30, 1000];

export function saveFile(name, blob) {
  const link = Object.assign(element("a"), { href: URL.createObjectURL(blob), download: name });
  link.click();
  URL.revokeObjectURL(link.href);
}

/** Says why a marked range is too long for the server, or is empty. */
export function excess({ start, end, marked }) {
  const most = server.limits.query_seconds;
  if (!marked || !(end - start > most)) return "";
  const limit = `this server cuts or searches with at most ${clock(most)}`;
  return `The marked range is ${clock(Math.ceil(end - start))} long, and ${limit}. Move a mark.`;
}

/** Tries `ask` again while the server has too many cuts under way. */
export async function patiently(ask, signal) {
  for (let tries = 1; ; tries++) {
    try {
      return await ask();
    } catch (problem) {
      if (problem.status !== 429 || tries === BUSY_TRIES) throw problem;
    }
    await new Promise((resolve) => setTimeout(resolve, BUSY_MS));
    signal?.throwIfAborted();
  }
}

/** Gives the file's name, and warnings of what the clip lacks. */
export async function saveClip(gallery, clip, { prefix = "", signal } = {}) {
  if (excess(clip)) throw new Problem(422, excess(clip));
  const ask = () => (isStill(clip) ? original(gallery, clip.id, signal) : cut(gallery, partOf(clip), signal));
  const { name, blob, warnings } = await patiently(ask, signal);
  saveFile(prefix + name, blob);
  return { name: prefix + name, warnings };
}
