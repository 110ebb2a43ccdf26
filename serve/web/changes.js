// The routes that change a gallery, and that follow its jobs.

import { checkFile, form, route, segment, server } from "./api.js";
import { noteContent } from "./editions.js";
import { json, put, request } from "./http.js";

const post = (url, body) =>
  json(url, { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) });

export const loadAbilities = async () => Object.assign(server, await json("v1/page"));

/** Which of a drop's files the server takes, and under which ids. */
export function plan(gallery, { folder, files }, options) {
  const facts = [...files].map(([path, file]) => ({ path, size: file.size, modified: file.lastModified }));
  return post(route(gallery, "plan"), { folder, files: facts, ...options });
}

export async function add({ gallery, id, file, metadata, origin, stamp, replace = false }, signal, onProgress) {
  await checkFile(file, server.limits.video_bytes);
  signal.throwIfAborted();
  const url = route(gallery, `videos/${segment(id)}`, { replace, origin, stamp });
  const added = await put(url, form({ metadata, video: file }), signal, onProgress);
  noteContent(gallery, added.video);
  return added;
}

export async function addSidecar({ gallery, id }, file) {
  await checkFile(file, server.limits.video_bytes);
  return json(route(gallery, `subtitles/${segment(id)}`, { name: file.name }), { method: "PUT", body: file });
}

export const transcribe = ({ gallery, id }) => json(route(gallery, "transcribe", { video: id }), { method: "POST" });
export const hasArrived = ({ gallery, id, origin, stamp }) => json(route(gallery, "arrived", { id, origin, stamp }));
export const giveCpuProfile = (gallery, move) => json(route(gallery, "cpu", { move }), { method: "POST" });

export async function remove(gallery, id) {
  await request(route(gallery, `videos/${segment(id)}`), { method: "DELETE" });
}

export const jobs = (gallery, signal) => json(route(gallery, "jobs", { limit: 5, transcriptions: true }), { signal });
export const job = ({ gallery, id }, signal) => json(route(gallery, `jobs/${id}`), { signal });
export const importStatus = ({ id }) => json(`v1/imports/${id}`);
export const cancelJob = ({ gallery, id }) => json(route(gallery, `jobs/${id}`), { method: "DELETE" });
export const startImport = (gallery, request) => post(route(gallery, "imports"), request);
export const startReindex = (gallery) =>
  json(route(gallery, "reindex"), { method: "POST", headers: { Prefer: "respond-async" } });
