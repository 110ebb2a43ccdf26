// The large player. It steps through a list of clips, and hands over the marked range as a file or as a source.

import { mediaUrl, thumbnailUrl } from "./api.js";
import { $, announce, on } from "./dom.js";
import { clipName, clipOf, isPart, isStill, keyOf, metadataLine, sentence } from "./format.js";
import { request } from "./http.js";
import { failure, notice } from "./notice.js";
import { addPick, dropPick, pickAt, picks } from "./picks/picks.js";
import { excess, saveClip } from "./player/saving.js";
import { mark, markHere, play, range, rewind, togglePlay } from "./player/timeline.js";
import { clearTranscript, showTranscript } from "./player/transcript.js";
import { dropTrim, keepTrim, sourceOf, trimmed } from "./player/trims.js";

const [dialog, video] = [$("viewer"), $("viewer-video")];

let reel, clip;
// The ranges that are being cut.
const saving = new Set();

/**
 * `from` has a `gallery` and `clips()`, which may change meanwhile. A grid also gives its `list`, and results give
 * `isResults`, `facts(clip)` and `explain(clip)`. The tray gives the `pick`, which follows the marks, and `refocus()`.
 */
export function watch(from, first) {
  reel = from;
  for (const other of document.querySelectorAll("video")) other.pause();
  if (!saving.size) tell("");
  dialog.showModal();
  video.focus();
  show(first);
}

export function closeViewer() {
  reel = null;
  dialog.close();
  clearTranscript();
  video.removeAttribute("src");
  video.load();
}

const position = () => reel.clips().findIndex((other) => keyOf(other) === keyOf(clip));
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
  if (!saving.size) tell("");
  dialog.classList.toggle("photo", isStill(clip));
  updateViewer();
  const siblings = reel.clips().filter((other) => other.video === clip.video && keyOf(other) !== keyOf(clip));
  mark(reel.pick ?? trimmed(reel.gallery, clip), siblings);
  drawActions();
  if (isStill(clip)) clearTranscript();
  else showTranscript(reel.gallery, clip);
  const url = mediaUrl(reel.gallery, clip.video);
  video.poster = thumbnailUrl(reel.gallery, clip.id);
  if (video.readyState && !video.error && video.getAttribute("src").startsWith(`${url}#`)) rewind();
  else {
    // The controls are off until the video's length is known, and would drop the focus.
    if (document.activeElement.closest("#viewer fieldset")) video.focus();
    note("Loading. Some formats are converted first, which can take a while.");
    video.src = `${url}#t=${range.start}`;
  }
  play();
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

function tell(words, failed = false) {
  Object.assign($("viewer-status"), { textContent: words, className: failed ? "bad" : "quiet" });
}

/** The clip as it is marked now. */
const marked = () => {
  const end = range.end === Infinity ? undefined : range.end;
  return { ...clip, start: range.start, end, marked: range.moved };
};
const isMarkedAs = ({ start, end }) => start === range.start && end === marked().end;

function drawActions() {
  if (!reel) return;
  const pick = pickAt(reel.gallery, marked());
  const isPicked = Boolean(pick) && isMarkedAs(pick);
  $("viewer-pick").ariaPressed = isPicked;
  $("viewer-pick-label").textContent = pick && !isPicked ? "Update pick" : "Pick";
  $("viewer-use").lastChild.textContent = range.moved ? "Use this range as source" : "Use as source";
  $("reset-marks").hidden = !range.moved || isMarkedAs(clip);
  $("range-note").textContent = excess(marked());
}

function togglePick() {
  const pick = pickAt(reel.gallery, marked());
  if (pick && isMarkedAs(pick)) dropPick(pick);
  else addPick(reel.gallery, marked(), pick);
}

on("picked", drawActions);
on("marked", () => {
  if (picks.includes(reel.pick)) reel.pick = addPick(reel.gallery, marked(), reel.pick);
  else keepTrim(reel.gallery, clip, range);
  drawActions();
});
$("reset-marks").onclick = () => {
  if (picks.includes(reel.pick)) reel.pick = addPick(reel.gallery, clip, reel.pick);
  dropTrim(reel.gallery, clip);
  video.focus();
  show(clip);
};
$("viewer-pick").onclick = togglePick;

$("viewer-use").onclick = () => {
  if (excess(marked())) return tell("It cannot be the source at this length.", true);
  const [source, { gallery, isResults }] = [sourceOf(marked()), reel];
  closeViewer();
  announce("source", { ...source, gallery, refines: isResults });
};

$("viewer-download").onclick = async () => {
  const [gallery, part] = [reel.gallery, marked()];
  const key = `${gallery}/${keyOf(part)}-${part.end}`;
  if (excess(part)) return tell("It cannot be downloaded at this length.", true);
  if (saving.has(key)) return;
  saving.add(key);
  tell(`${isPart(part) ? "Cutting" : "Preparing"} ${clipName(part)}…`);
  try {
    const { name, warnings } = await saveClip(gallery, part);
    const [title, lacks] = [`Downloaded ${name}`, warnings.map(sentence)];
    if (dialog.open || !lacks.length) tell([title, lacks.join(" ")].filter(Boolean).join(". "), lacks.length > 0);
    else $("page-notice").replaceChildren(notice("warning", title, lacks));
  } catch (problem) {
    const title = `${clipName(part)} was not downloaded`;
    if (dialog.open) tell(`${title}. ${sentence(problem.message)}`, true);
    else $("page-notice").replaceChildren(failure(title, problem));
  } finally {
    saving.delete(key);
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
  i: () => markHere("start"),
  o: () => markHere("end"),
  p: togglePick,
};

/** Whether the key is the focused control's own. Next to the marks and Download, an arrow is more likely a slip. */
function isTaken(key, target) {
  if (target.matches("input:not([type=range]), select")) return true;
  if (key === " ") return target.matches("button");
  return key.startsWith("Arrow") && target.matches("input, #marking *, #viewer-download");
}

dialog.onkeydown = (event) => {
  const { key, target } = event;
  const act = KEYS[key.length === 1 ? key.toLowerCase() : key];
  const modified = event.ctrlKey || event.metaKey || event.altKey;
  if (!act || modified || isTaken(key, target) || document.fullscreenElement) return;
  event.preventDefault();
  act();
};

dialog.onclose = () => {
  if (!reel || dialog.open) return;
  const [posters, { refocus }] = [[...(reel.list?.querySelectorAll(".poster") ?? [])], reel];
  closeViewer();
  refocus?.();
  // The user has moved on from the clip that opened the player.
  const ofVideo = posters.find((one) => clipOf(one.dataset.clip).video === clip.video);
  (posters.find((one) => one.dataset.key === keyOf(clip)) ?? ofVideo)?.focus();
};
