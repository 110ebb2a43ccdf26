// The routes of the public API that the page calls.

import { editionOf } from "./editions.js";
import { bytes } from "./format.js";
import { Problem, events, json, parse, problemOf, request, unreachable } from "./http.js";
import { inPageWords } from "./wording.js";

/** The answer of /v1/info. */
export const server = {};

export function segment(name) {
  // A browser resolves these before it sends them, so the request would go to another route.
  if (name === "." || name === "..") throw new Problem(422, `a browser cannot send the name “${name}”; use the CLI`);
  return encodeURIComponent(name);
}

export const route = (gallery, rest, query) =>
  `v1/galleries/${segment(gallery)}/${rest}${query ? `?${new URLSearchParams(query)}` : ""}`;

export function form(fields) {
  const body = new FormData();
  for (const [name, value] of Object.entries(fields)) if (value) body.append(name, value);
  return body;
}

// The server refuses these too, but a browser that is still sending shows only a broken connection.
export async function checkFile(file, limit) {
  if (file.size > limit) throw new Problem(413, `the file has ${bytes(file.size)}, and the limit is ${bytes(limit)}`);
  await file
    .slice(0, 1)
    .arrayBuffer()
    .catch(() => {
      throw new Problem(422, "the file cannot be read; if it has moved or changed, choose it again");
    });
}

export const loadInfo = async () => Object.assign(server, await json("v1/info"));
export const openSession = () => json("v1/session", { method: "POST" });
export const closeSession = () => request("v1/session", { method: "DELETE" });
export const galleries = () => json("v1/galleries");
export const videos = (gallery, query, signal) => json(route(gallery, "videos", query), { signal });
export const keys = (gallery, signal) => json(route(gallery, "keys"), { signal });
export const frames = (gallery, id, stage, signal) => json(route(gallery, "frames", { id, stage }), { signal });
export const thumbnailUrl = (gallery, id) => route(gallery, "thumbnail", editionOf(gallery, id));
export const mediaUrl = (gallery, id) => route(gallery, "media", editionOf(gallery, id));

async function download(url, otherName, signal) {
  const response = await request(url, { signal });
  const [, name] = response.headers.get("Content-Disposition")?.match(/UTF-8''(.+)/) ?? [];
  const blob = await response.blob().catch(() => Promise.reject(unreachable()));
  const warnings = JSON.parse(response.headers.get("Covrage-Warnings") ?? "[]");
  return { name: name ? decodeURIComponent(name) : otherName, blob, warnings };
}

/** A clip, or a range of a video, as a file. */
export const cut = (gallery, part, signal) => download(route(gallery, "clip", part), "clip.mp4", signal);
export const original = (gallery, id, signal) =>
  download(route(gallery, "media", { id, original: true }), id.split("/").at(-1), signal);

export function timeline(asked) {
  const headers = { "Content-Type": "application/json" };
  return json("v1/timelines", { method: "POST", headers, body: JSON.stringify(asked) });
}

export const transcripts = async (gallery, id, signal) =>
  json(route(gallery, `transcripts/${segment(id)}`), { signal });

/** Each ranking as it is ready, the final one last. */
export async function* search(place, signal) {
  const { gallery, source, file, edit, said, start, end, source_weight, filter, policy, top, offset } = place;
  const [like, unlike] = [place.like, place.unlike].map((ids) => ids.length && JSON.stringify(ids));
  if (file) await checkFile(file, server.limits.query_bytes);
  const asked = { edit, said, start, end, like, unlike, source_weight, filter, policy, top, offset };
  const body = form({ video_id: source, ...asked, video: file });
  const headers = { Accept: "text/event-stream" };
  const response = await request(route(gallery, "search"), { method: "POST", body, headers, signal });
  let finished = false;
  for await (const { name, data } of events(response)) {
    signal.throwIfAborted();
    if (name === "error") throw problemOf(data);
    if (name !== "ranking") continue;
    const ranking = parse(data);
    ranking.warnings = ranking.warnings.map(inPageWords);
    for (const fault of ranking.trace.degraded) fault.detail = inPageWords(fault.detail);
    finished = ranking.trace.ranking === "final";
    yield ranking;
  }
  if (!finished) throw unreachable();
}
