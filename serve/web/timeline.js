// The player's controls: the whole video as a bar, with a range marked on it. Playing stops where the range ends.

import { $, element } from "./dom.js";
import { clock, exactClock } from "./format.js";

const SHORTEST = 0.1;
// A clip ends where the next shot begins, and the check for that comes only once a screen refresh.
const EARLY = 0.04;

const [video, bar, seek] = [$("viewer-video"), $("timeline"), $("seek")];
const handles = { start: $("mark-start"), end: $("mark-end") };

/** `moved` says that this is no longer the stored clip. */
export const range = { start: 0, end: 0, moved: false };

let others = [];
let stopsAtEnd = false;

const length = () => (Number.isFinite(video.duration) ? video.duration : 0);
const stopTime = () => Math.min(range.end, length()) - EARLY;

function place(part, { start, end }) {
  part.style.setProperty("--start", start / length());
  part.style.setProperty("--end", Math.min(end / length(), 1));
  return part;
}

/** Marks `clip`, and hints at where its `siblings` lie. */
export function mark(clip, siblings) {
  Object.assign(range, { start: clip.start, end: clip.end ?? Infinity, moved: Boolean(clip.marked) });
  [others, stopsAtEnd] = [siblings, false];
  draw();
}

export function rewind() {
  video.currentTime = range.start;
}

/** Moves the range's "start" or "end". Past the other end, it takes that along and keeps the length. */
export function moveMark(side, time) {
  if (length() < SHORTEST) return;
  const [at, kept] = [Math.round(time * 100) / 100, range.end - range.start];
  if (side === "start") {
    range.start = Math.max(Math.min(at, length() - SHORTEST), 0);
    if (range.end < range.start + SHORTEST) range.end = Math.min(range.start + kept, length());
  } else {
    range.end = Math.max(at, SHORTEST);
    if (range.start > range.end - SHORTEST) range.start = Math.max(range.end - kept, 0);
  }
  range.moved = true;
  stopsAtEnd = side === "start";
  draw();
}

export function togglePlay() {
  // A failure is reported by the video's own event, and an early pause is no failure.
  if (video.paused) video.play().catch(() => {});
  else video.pause();
}

function draw() {
  if (length() && range.end === Infinity) range.end = length();
  $("controls").disabled = $("marking").disabled = !length();
  $("other-moments").replaceChildren(...(length() ? others.map((clip) => place(element("span"), clip)) : []));
  if (length()) place(bar, range);
  for (const [side, handle] of Object.entries(handles)) {
    handle.max = length();
    Object.assign(handle, { value: range[side], ariaValueText: exactClock(range[side]) });
  }
  const words = `${exactClock(range.start)} to ${exactClock(range.end)}`;
  $("marked").textContent = range.end === Infinity ? "" : words;
  $("viewer-use").lastChild.textContent = range.moved ? "Use this range as source" : "Use as source";
  drawTime();
}

function drawTime() {
  seek.max = length();
  Object.assign(seek, { value: video.currentTime, ariaValueText: exactClock(video.currentTime) });
  $("viewer-time").textContent = `${clock(video.currentTime)} / ${clock(length())}`;
}

function follow() {
  if (video.paused || video.seeking || !length()) return drawTime();
  if (video.currentTime < stopTime()) stopsAtEnd = true;
  else if (stopsAtEnd) {
    video.pause();
    rewind();
  }
  drawTime();
}

let frame;
function followEachFrame() {
  follow();
  cancelAnimationFrame(frame);
  if (!video.paused) frame = requestAnimationFrame(followEachFrame);
}

function drawState() {
  $("play").ariaLabel = video.paused ? "Play" : "Pause";
  $("play")
    .querySelector("use")
    .setAttribute("href", video.paused ? "#i-play" : "#i-pause");
  $("mute").ariaPressed = video.muted;
  $("mute")
    .querySelector("use")
    .setAttribute("href", video.muted ? "#i-muted" : "#i-sound");
  followEachFrame();
}

// A hidden tab gets no animation frames.
video.ontimeupdate = follow;
video.onseeking = () => (stopsAtEnd = video.currentTime < stopTime());
video.onended = rewind;
video.ondurationchange = draw;
video.onplay = video.onpause = video.onvolumechange = drawState;
video.onemptied = () => (draw(), drawState());
video.onclick = () => document.fullscreenElement || togglePlay();
seek.oninput = () => (video.currentTime = seek.valueAsNumber);
for (const [side, handle] of Object.entries(handles)) {
  handle.oninput = () => {
    const time = handle.valueAsNumber;
    moveMark(
      side,
      side === "start" ? Math.min(time, range.end - 2 * SHORTEST) : Math.max(time, range.start + 2 * SHORTEST),
    );
    video.pause();
    video.currentTime = side === "start" ? range.start : stopTime() - EARLY;
  };
  $(`${side}-here`).onclick = () => moveMark(side, video.currentTime);
}
$("play").onclick = togglePlay;
$("mute").onclick = () => (video.muted = !video.muted);
// An iPhone has only the second.
$("full-screen").onclick = () => (video.requestFullscreen ?? video.webkitEnterFullscreen).call(video);
