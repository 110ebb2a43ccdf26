// The large player. It steps through a list of clips, and hands over the marked range as a file or as a source.

import { cut, mediaUrl, original, thumbnailUrl } from "./api.js";
import { $, announce, element } from "./dom.js";
import { clipOf, isPart, isStill, metadataLine, sentence } from "./format.js";
import { request } from "./http.js";
import { mark, moveMark, range, rewind, togglePlay } from "./timeline.js";

const [dialog, video] = [$("viewer"), $("viewer-video")];

let reel, clip, saving;

/**
 * `from` has a `gallery` and `clips()`, which may change meanwhile. A grid also gives its `list`, and results give
 * `facts(clip)` and `explain(clip)`.
 */
export function watch(from, first) {
  reel = from;
  for (const other of document.querySelectorAll("video")) other.pause();
  dialog.showModal();
  video.focus();
  show(first);
}

export function closeViewer() {
  reel = null;
  saving?.abort();
  dialog.close();
  video.removeAttribute("src");
  video.load();
}

const position = () => reel.clips().findIndex(({ id }) => id === clip.id);
const neighbour = (step) => (position() < 0 ? step > 0 && reel.clips()[0] : reel.clips()[position() + step]);

/** Brings the words up to date with the list, and leaves the video alone. */
export function updateViewer() {
  if (!reel) return;
  const [clips, place] = [reel.clips(), position()];
  clip = clips[place] ?? clip;
  $("viewer-title").textContent = $("viewer-title").title = clip.video;
  $("viewer-facts").replaceChildren(...(place < 0 ? ["No longer in the list"] : (reel.facts?.(clip) ?? [])));
  $("viewer-place").textContent = place < 0 ? "" : `${place + 1} of ${clips.length}`;
  $("viewer-steps").hidden = place >= 0 && clips.length < 2;
  // A button that is disabled outright would drop the focus, and with it the keys.
  $("previous").ariaDisabled = !neighbour(-1);
  $("next").ariaDisabled = !neighbour(1);
  $("viewer-explain").hidden = !reel.explain;
  const copies = clip.copies?.length && `Also stored as ${clip.copies.map((id) => clipOf(id).video).join(", ")}`;
  $("viewer-about").textContent = [metadataLine(clip.metadata ?? {}), copies].filter(Boolean).join(" · ");
}

function show(next) {
  if (!next) return;
  clip = next;
  saving?.abort();
  $("viewer-status").textContent = "";
  dialog.classList.toggle("photo", isStill(clip));
  updateViewer();
  mark(
    clip,
    reel.clips().filter((other) => other.video === clip.video && other.id !== clip.id),
  );
  const url = mediaUrl(reel.gallery, clip.video);
  video.poster = thumbnailUrl(reel.gallery, clip.id);
  if (video.readyState && !video.error && video.getAttribute("src").startsWith(`${url}#`)) rewind();
  else {
    // The controls are off until the video's length is known, and would drop the focus.
    if (document.activeElement.closest("#viewer fieldset")) video.focus();
    note("Loading. Some formats are converted first, which can take a while.");
    video.src = `${url}#t=${clip.start}`;
  }
  if (video.paused) togglePlay();
}

function note(words, failed = false) {
  $("viewer-note").textContent = words;
  $("viewer-retry").hidden = !failed;
}

video.onloadeddata = () => note("");
video.onerror = async () => {
  // A video element does not tell what the server answered.
  const cause = await request(video.src, { headers: { Range: "bytes=0-0" } }).then(
    () => "this browser could not play the video",
    (problem) => problem.message,
  );
  if (video.error) note(sentence(cause), true);
};

/** The stored clip where that will do, as it costs no decoding. */
const marked = () =>
  range.moved ? { id: clip.video, start: range.start.toFixed(2), end: range.end.toFixed(2) } : { id: clip.id };

$("viewer-use").onclick = () => {
  const { id, start, end } = marked();
  const refines = Boolean(reel.explain);
  closeViewer();
  announce("source", { source: id, start: start && Number(start), end: end && Number(end), refines });
};

$("viewer-download").onclick = async () => {
  saving?.abort();
  const { signal } = (saving = new AbortController());
  $("viewer-status").className = "quiet";
  $("viewer-status").textContent = range.moved || isPart(clip) ? "Cutting the clip…" : "Preparing the clip…";
  try {
    const { name, blob } = await (isStill(clip)
      ? original(reel.gallery, clip.id, signal)
      : cut(reel.gallery, marked(), signal));
    const link = Object.assign(element("a"), { href: URL.createObjectURL(blob), download: name });
    link.click();
    URL.revokeObjectURL(link.href);
    $("viewer-status").textContent = `Downloaded ${name}`;
  } catch (problem) {
    if (signal.aborted) return;
    $("viewer-status").className = "bad";
    $("viewer-status").textContent = `It was not downloaded. ${sentence(problem.message)}`;
  }
};

$("viewer-explain").onclick = () => {
  video.pause();
  reel.explain(clip);
};
$("viewer-retry").onclick = () => (video.focus(), show(clip));
$("previous").onclick = () => show(neighbour(-1));
$("next").onclick = () => show(neighbour(1));

const KEYS = {
  ArrowLeft: () => show(neighbour(-1)),
  ArrowRight: () => show(neighbour(1)),
  " ": togglePlay,
  i: () => moveMark("start", video.currentTime),
  o: () => moveMark("end", video.currentTime),
};

dialog.onkeydown = (event) => {
  const { key, target } = event;
  const taken = key === " " ? target.matches("button") : key.startsWith("Arrow") && target.matches("input");
  const act = KEYS[key.length === 1 ? key.toLowerCase() : key];
  if (!act || taken || event.ctrlKey || event.metaKey || event.altKey || document.fullscreenElement) return;
  event.preventDefault();
  act();
};

dialog.onclose = () => {
  if (!reel || dialog.open) return;
  const posters = [...(reel.list?.querySelectorAll(".poster") ?? [])];
  closeViewer();
  // The user has moved on from the clip that opened the player.
  const ofVideo = posters.find((one) => clipOf(one.dataset.clip).video === clip.video);
  (posters.find((one) => one.dataset.clip === clip.id) ?? ofVideo)?.focus();
};
