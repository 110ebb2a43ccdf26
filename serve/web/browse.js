// A gallery's videos, a page at a time. A split video shows as its clips.

import { server, videos } from "./api.js";
import { arrange, placeholders } from "./arrange.js";
import { card } from "./card.js";
import { $, button, element, text } from "./dom.js";
import { count } from "./format.js";
import { galleryNamed } from "./galleries.js";
import { failure, notice } from "./notice.js";
import { openAdding } from "./uploads.js";

const PAGE = 24;
const MAX_PAGE = 1000;
// A long video has thousands of clips, which would bury the others.
const FIRST_CLIPS = 3;

const list = $("browse-list");
let shown = {};

/** Keeps what is loaded if the gallery is the same, so that going back returns to the same spot. */
export function browse(gallery) {
  if (shown.gallery === gallery) return;
  shown.loading?.abort();
  shown = { gallery, videos: [], next: null, items: new Map(), clips: new Map() };
  $("browse-title").textContent = gallery;
  $("browse-status").textContent = "Loading…";
  $("browse-more").hidden = true;
  list.replaceChildren(...placeholders(8));
  load();
}

/** Reads again as much as is shown. */
export function reload(gallery) {
  if (shown.gallery === gallery) load({ limit: Math.min(Math.max(shown.videos.length, PAGE), MAX_PAGE) });
}

export function dropVideo(gallery, id) {
  if (shown.gallery !== gallery) return;
  const place = [...list.children].findIndex((item) => item.dataset.video === id);
  shown.videos = shown.videos.filter((video) => video.id !== id);
  draw();
  focusAt(place);
}

async function load(query = {}) {
  shown.loading?.abort();
  const { signal } = (shown.loading = new AbortController());
  $("browse-notice").replaceChildren();
  try {
    const page = await videos(shown.gallery, { limit: PAGE, ...query }, signal);
    const place = list.children.length;
    shown.videos = query.after ? [...shown.videos, ...page.videos] : page.videos;
    shown.next = page.next;
    draw();
    if (query.after) focusAt(place);
  } catch (problem) {
    if (signal.aborted) return;
    if (!shown.videos.length) list.replaceChildren();
    $("browse-status").textContent = "";
    $("browse-notice").replaceChildren(failure("The videos could not be listed", problem, () => load(query)));
  }
}

function draw() {
  const earlier = shown.items;
  shown.items = new Map();
  for (const video of shown.videos) {
    const clips = video.clips.length > FIRST_CLIPS + 1 ? (shown.clips.get(video.id) ?? FIRST_CLIPS) : Infinity;
    video.clips.slice(0, clips).forEach((clip, number) => {
      const key = JSON.stringify([clip.id, video.sha256, video.metadata]);
      shown.items.set(key, earlier.get(key) ?? clipCard(video, clip, number));
    });
    if (clips < video.clips.length) shown.items.set(video, moreClips(video, clips));
  }
  arrange(list, [...shown.items.values()]);
  $("browse-more").hidden = !shown.next;
  $("browse-notice").replaceChildren(
    ...(shown.videos.length || shown.next ? [] : [emptiness("This gallery is empty")]),
  );
  drawCounts();
}

export function drawCounts() {
  const totals = galleryNamed(shown.gallery);
  if (!totals || totals.error) return;
  const clips = totals.clips > totals.videos ? ` in ${count(totals.clips, "clip")}` : "";
  const first = shown.next ? `The first ${shown.videos.length.toLocaleString("en")} of ` : "";
  $("browse-status").textContent = `${first}${count(totals.videos, "video")}${clips}`;
}

export function emptiness(title) {
  if (server.scope !== "write")
    return notice("empty", title, ["Your key may only read. Adding videos takes a write key."]);
  return notice("empty", title, ["Drop videos or a whole folder on this page."], {
    "Add the first videos": openAdding,
  });
}

function clipCard(video, clip, number) {
  const item = card(shown.gallery, { ...clip, video: video.id, metadata: video.metadata });
  if (video.clips.length > 1) item.querySelector(".facts").textContent = `Clip ${number + 1} of ${video.clips.length}`;
  return item;
}

function moreClips(video, clips) {
  const label = `Show ${count(Math.min(video.clips.length - clips, PAGE), "more clip")}`;
  const more = button(label, () => {
    const place = [...list.children].indexOf(more.parentElement);
    shown.clips.set(video.id, clips + PAGE);
    draw();
    focusAt(place);
  });
  more.append(text("small", "name", `of ${video.id}`));
  return element("li", "more-clips", more);
}

function focusAt(place) {
  const item = list.children[place] ?? list.lastElementChild;
  (item?.querySelector("button") ?? $("browse-title")).focus();
}

$("browse-more").onclick = () => load({ after: shown.next });
