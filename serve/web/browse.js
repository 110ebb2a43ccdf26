// A gallery's videos, a page at a time, by folder, name and filter. A split video shows as its clips.

import { openAdding } from "./adding.js";
import { server, videos } from "./api.js";
import { arrange, placeholders } from "./arrange.js";
import { card } from "./card.js";
import { conditionsOf } from "./conditions.js";
import { $, announce, button, element, text } from "./dom.js";
import { noteContent } from "./editions.js";
import { drawFolders } from "./folders.js";
import { count, sentence } from "./format.js";
import { firstGallery, galleryNamed, keyCovers, keyGalleries } from "./galleries.js";
import { failure, notice } from "./notice.js";
import { amend, go, here } from "./place.js";
import { updateViewer } from "./viewer.js";
import { inPageWords } from "./wording.js";

const PAGE = 24;
const MAX_PAGE = 1000;
// A long video has thousands of clips, which would bury the others.
const FIRST_CLIPS = 3;
const TYPING_MS = 250;

const list = $("browse-list");
let shown = {};

/** If the same is asked for, what is loaded stays while it is read again, so going back returns to the same spot. */
export function browse({ gallery, folder, filter, name }) {
  if ($("name").value.trim() !== name) $("name").value = name;
  const asked = JSON.stringify([gallery, folder, filter, name]);
  if (shown.asked === asked) return (drawFolders(), reload(gallery));
  shown.loading?.abort();
  const narrowing = Object.entries({ name, filter: within(folder, filter) }).filter(([, value]) => value);
  const reel = { gallery, list, clips: () => shown.videos.flatMap(clipsOf) };
  shown = { asked, gallery, narrowing, reel, videos: [], next: null, doubts: [], items: new Map(), clips: new Map() };
  drawFolders([]);
  $("browse-status").textContent = "Loading…";
  $("browse-more").hidden = true;
  list.replaceChildren(...placeholders(8));
  load();
}

function within(folder, filter) {
  const conditions = conditionsOf(filter);
  // The server says what is wrong with a filter that cannot be read.
  if (!folder || !conditions) return filter;
  const inFolder = { $folder: folder };
  return JSON.stringify(conditions.size ? { $and: [inFolder, Object.fromEntries(conditions)] } : inFolder);
}

const clipsOf = (video) => video.clips.map((clip) => ({ ...clip, video: video.id, metadata: video.metadata }));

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
    const page = await videos(shown.gallery, { limit: PAGE, ...Object.fromEntries(shown.narrowing), ...query }, signal);
    const place = list.children.length;
    for (const video of page.videos) noteContent(shown.gallery, video);
    shown.videos = query.after ? [...shown.videos, ...page.videos] : page.videos;
    Object.assign(shown, { next: page.next, doubts: page.warnings.map(inPageWords).map(sentence) });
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
    clipsOf(video)
      .slice(0, clips)
      .forEach((clip, number) => {
        const key = JSON.stringify([clip.id, video.sha256, video.metadata]);
        shown.items.set(key, earlier.get(key) ?? clipCard(video, clip, number));
      });
    if (clips < video.clips.length) shown.items.set(video, moreClips(video, clips));
  }
  arrange(list, [...shown.items.values()]);
  $("browse-more").hidden = !shown.next;
  const doubts = shown.doubts.length ? [notice("warning", "Check this filter", shown.doubts)] : [];
  $("browse-notice").replaceChildren(...(shown.videos.length || shown.next ? doubts : [nothing()]));
  drawFolders(shown.videos.map(({ id }) => id));
  drawCounts();
  updateViewer();
}

function nothing() {
  if (!shown.narrowing.length) return emptiness("This gallery is empty");
  const showAll = () => (go({ gallery: shown.gallery }), $("browse-title").focus());
  const lines = shown.doubts.length ? shown.doubts : ["Try another name, folder or filter."];
  return notice("empty", "No video matches", lines, { "Show all videos": showAll });
}

export function drawCounts() {
  if (shown.narrowing?.length) {
    $("browse-status").textContent = `${shown.next ? "The first " : ""}${count(shown.videos.length, "video")}`;
    return;
  }
  const totals = galleryNamed(shown.gallery);
  if (!totals || totals.error) return;
  const clips = totals.clips > totals.videos ? ` in ${count(totals.clips, "clip")}` : "";
  const first = shown.next ? `The first ${shown.videos.length.toLocaleString("en")} of ` : "";
  $("browse-status").textContent = `${first}${count(totals.videos, "video")}${clips}`;
}

export function noGallery(name) {
  const other = firstGallery();
  const actions = other ? { [`Open ${other}`]: () => go({ gallery: other }) } : {};
  if (name && !keyCovers(name)) {
    const lines = [`It is only for ${keyGalleries()}. Press “Forget key” to enter another.`];
    return notice("empty", `Your key does not open “${name}”`, lines, actions);
  }
  if (!other) return emptiness("There are no videos yet");
  const lines = ["It appears once a video is added to it. Or check the link."];
  return notice("empty", `There is no gallery named “${name}”`, lines, actions);
}

export function emptiness(title) {
  if (server.scope !== "write")
    return notice("empty", title, ["Your key may only read. Adding videos takes a write key."]);
  return notice("empty", title, ["Drop videos or a whole folder on this page."], {
    "Add the first videos": openAdding,
  });
}

function clipCard(video, clip, number) {
  const item = card(shown.reel, [clip]);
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

// Another client may have changed the gallery while the user was away.
document.addEventListener("visibilitychange", () => {
  if (!document.hidden && server.galleries && here().gallery) announce("progressed", { gallery: here().gallery });
});

let typing;
$("name").oninput = () => {
  clearTimeout(typing);
  const find = () => $("browse").hidden || amend({ name: $("name").value.trim() }, { replace: Boolean(here().name) });
  typing = setTimeout(find, TYPING_MS);
};
