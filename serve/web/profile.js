// Gives galleries the cpu profile where the server can run it, and shows its model's download.

import { server } from "./api.js";
import { giveCpuProfile } from "./changes.js";
import { $, announce, write } from "./dom.js";
import { bytes, sentence } from "./format.js";
import { galleryNamed } from "./galleries.js";
import { follow } from "./jobs.js";
import { notice } from "./notice.js";

const leftToLite = new Set();
let loads = 0;

/** The profile that a gallery has, or would get from this page. */
export const profileOf = (gallery) =>
  galleryNamed(gallery)?.profile ?? (server.offers_cpu && !leftToLite.has(gallery) ? "cpu" : server.profile);

/** Waits for the model that videos need before they can be added. A failure is marked `ofModel`. */
export async function prepare(gallery) {
  if (!server.offers_cpu || profileOf(gallery) !== "cpu") return;
  await onceLoaded(gallery, false).catch((problem) => {
    throw Object.assign(problem, { ofModel: problem.status === 503 || problem.status === 422 });
  });
  if (!galleryNamed(gallery)) announce("added", { gallery });
}

export const moveToCpu = async (gallery) => follow((await onceLoaded(gallery, true)).job);

/** Other models are used only if the user says so. */
export function modelFailure(gallery, problem, retry, actions = {}) {
  const useLite = () => (leftToLite.add(gallery), retry());
  const other = server.profile === "lite" && !galleryNamed(gallery) && { "Use the smaller lite models": useLite };
  const lines = [sentence(problem.message)];
  return notice("error", "The model could not be loaded", lines, { "Try again": retry, ...other, ...actions });
}

async function onceLoaded(gallery, move) {
  loads += 1;
  try {
    // The server holds each request for a moment while the model is loading.
    for (;;) {
      const answer = await giveCpuProfile(gallery, move);
      if (!answer.loading) return answer;
      showLoading(answer.download);
    }
  } finally {
    loads -= 1;
    if (!loads) $("model").hidden = true;
  }
}

function showLoading(download) {
  const part = (name) => $("model").querySelector(name);
  const [here, all] = download ?? [];
  write(part("strong"), download ? "Downloading the model" : "Loading the model");
  write(part(".figures"), download ? `${bytes(here)} of ${bytes(all)}. This happens once.` : "");
  if (download) Object.assign(part("progress"), { max: all, value: here });
  else part("progress").removeAttribute("value");
  $("model").hidden = false;
}

addEventListener("beforeunload", (event) => $("model").hidden || event.preventDefault());
