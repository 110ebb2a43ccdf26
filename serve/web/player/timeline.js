// The player's controls: the video as a bar, with a range marked on it. Playing stops where the range ends.

import { $, announce, element } from "../dom.js";
import { clock, exactClock, secondsIn } from "../format.js";

const SHORTEST = 0.1;
const MILLISECOND = 0.001;
// A clip ends where the next shot begins, and the check for that comes only once a screen refresh.
const EARLY = 0.04;
// The bar starts zoomed in on a range that would fill less of it than this.
const SMALL_SHARE = 0.1;
const STEPS = { ArrowLeft: -0.1, ArrowDown: -0.1, ArrowRight: 0.1, ArrowUp: 0.1, PageDown: -10, PageUp: 10 };

const [video, bar, seek] = [$("viewer-video"), $("timeline"), $("seek")];
const handles = { start: $("mark-start"), end: $("mark-end") };
const fields = { start: $("typed-start"), end: $("typed-end") };

/** `moved` says that this is no longer the stored clip. */
export const range = { start: 0, end: 0, moved: false };

let others = [];
let stopsAtEnd = false;
// Whether the bar is zoomed, which is null until the video's length is known, and the part that it shows.
let [zoomed, view] = [null, { start: 0, end: 0 }];

const length = () => (Number.isFinite(video.duration) ? video.duration : 0);
const stopTime = () => Math.min(range.end, length()) - EARLY;
const lastMoment = () => Math.min(range.end, length()) - MILLISECOND;
const inView = (time) => view.start <= time && Math.min(time, length()) <= view.end;

/** Marks `clip`, and hints at where its `siblings` lie. */
export function mark(clip, siblings) {
  Object.assign(range, { start: clip.start, end: clip.end ?? Infinity, moved: Boolean(clip.marked) });
  [others, stopsAtEnd, zoomed] = [siblings, false, null];
  $("marking-note").textContent = "";
  draw();
}

export function rewind() {
  video.currentTime = range.start;
}

/** Moves the range's "start" or "end". Past the other end, it takes that along, keeps the length, and says so. */
function moveMark(side, time) {
  if (length() < SHORTEST) return;
  const exact = (seconds) => Math.round(seconds * 1000) / 1000;
  const kept = range.end - range.start;
  let remark = "";
  if (side === "start") {
    range.start = exact(Math.max(Math.min(time, length() - SHORTEST), 0));
    if (range.end <= range.start + MILLISECOND) {
      range.end = exact(Math.min(range.start + kept, length()));
      remark = `The start is past the old end, so the end moved to ${exactClock(range.end)}.`;
    }
  } else {
    range.end = exact(Math.min(Math.max(time, SHORTEST), length()));
    if (range.start >= range.end) {
      range.start = exact(Math.max(range.end - kept, 0));
      remark = `The end is before the old start, so the start moved to ${exactClock(range.start)}.`;
    }
  }
  range.moved = true;
  stopsAtEnd = side === "start";
  $("marking-note").textContent = remark;
  draw();
  announce("marked");
}

/** The frame on screen becomes the first or the last. An end is the first time that is left out. */
export const markHere = (side) => moveMark(side, video.currentTime + (side === "end" ? MILLISECOND : 0));

/** Moves a mark, and shows the frame at it. */
function trim(side, time) {
  moveMark(side, time);
  video.pause();
  video.currentTime = side === "start" ? range.start : lastMoment();
}

// A failure is reported by the video's own event, and an early pause is no failure.
export const play = () => video.play().catch(() => {});

export function togglePlay() {
  if (video.paused) {
    if (video.ended || (video.currentTime >= stopTime() && video.currentTime <= range.end)) rewind();
    return play();
  }
  video.pause();
  // The picture can lag the clock by a frame, and marks go by the clock. Seeking brings the two together.
  video.currentTime += 0;
}

/** The range and the `times`, with room on both sides. */
function surroundings(...times) {
  const [start, end] = [Math.min(range.start, ...times), Math.max(range.end, ...times)];
  const room = Math.max((end - start) * 0.75, 2);
  return { start: Math.max(start - room, 0), end: Math.min(end + room, length()) };
}

function frameView(...times) {
  view = zoomed ? surroundings(...times) : { start: 0, end: length() };
}

function place(part, { start, end }) {
  const share = (time) => Math.min(Math.max((time - view.start) / (view.end - view.start), 0), 1);
  part.style.setProperty("--start", share(start));
  part.style.setProperty("--end", share(end));
  return part;
}

function draw() {
  if (length()) {
    if (range.end === Infinity) range.end = length();
    const isNew = zoomed === null;
    zoomed ??= range.end - range.start < SMALL_SHARE * length();
    if (isNew || !zoomed || !inView(range.start) || !inView(range.end)) frameView();
    place(bar, range);
  }
  $("controls").disabled = $("marking").disabled = !length();
  const near = length() ? others.filter(({ start, end }) => start < view.end && end > view.start) : [];
  $("other-moments").replaceChildren(...near.map((clip) => place(element("span"), clip)));
  for (const [side, handle] of Object.entries(handles)) {
    Object.assign(handle, { min: view.start, max: view.end });
    Object.assign(handle, { value: range[side], ariaValueText: exactClock(range[side]) });
    fields[side].value = range[side] === Infinity ? "" : exactClock(range[side]);
    $(`view-${side}`).textContent = zoomed ? clock(view[side]) : "";
  }
  $("zoom").ariaPressed = Boolean(zoomed);
  drawTime();
}

function drawTime() {
  Object.assign(seek, { min: view.start, max: view.end });
  Object.assign(seek, { value: video.currentTime, ariaValueText: exactClock(video.currentTime) });
  $("viewer-time").textContent = `${clock(video.currentTime)} / ${clock(length())}`;
}

function follow() {
  if (video.seeking || video.readyState < video.HAVE_CURRENT_DATA) return drawTime();
  if (zoomed && !inView(video.currentTime + MILLISECOND)) {
    frameView(video.currentTime);
    draw();
  }
  if (video.paused) return drawTime();
  if (video.currentTime < stopTime()) stopsAtEnd = true;
  else if (stopsAtEnd) {
    // The last frame stays on screen, where a mark can be set.
    video.pause();
    video.currentTime = lastMoment();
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

/** A slider's own steps are a hundredth of the bar, which in a long video is many seconds. */
function setUpSlider(slider, current, move) {
  slider.oninput = () => move(slider.valueAsNumber);
  slider.onkeydown = (event) => {
    if (!STEPS[event.key] || event.altKey || event.metaKey) return;
    event.preventDefault();
    move(current() + STEPS[event.key] * (event.shiftKey ? 10 : 1));
  };
  // Letting go at the edge of a zoomed bar makes room beyond it.
  slider.onchange = () => {
    const time = slider.valueAsNumber;
    if (Math.min(time - view.start, view.end - time) < (view.end - view.start) / 20) frameView(time);
    draw();
  };
}

function typeMark(side) {
  const time = secondsIn(fields[side].value);
  const refusal =
    time === null
      ? "Write a time such as 1:05.25, or seconds such as 65.25."
      : side === "start" && time >= length()
        ? `The video ends at ${exactClock(length())}.`
        : side === "end" && time <= range.start && `The end must come after the start, ${exactClock(range.start)}.`;
  if (!refusal) return trim(side, time);
  draw();
  $("marking-note").textContent = refusal;
}

// A hidden tab gets no animation frames.
video.ontimeupdate = follow;
video.onseeking = () => (stopsAtEnd = video.currentTime < stopTime());
video.ondurationchange = draw;
video.onplay = video.onpause = video.onvolumechange = drawState;
video.onemptied = () => ((zoomed = null), draw(), drawState());
video.onclick = () => document.fullscreenElement || togglePlay();
setUpSlider(
  seek,
  () => video.currentTime,
  (time) => (video.currentTime = Math.max(time, 0)),
);
for (const [side, handle] of Object.entries(handles)) {
  const short = (time) =>
    side === "start" ? Math.min(time, range.end - SHORTEST) : Math.max(time, range.start + SHORTEST);
  setUpSlider(
    handle,
    () => range[side],
    (time) => trim(side, short(time)),
  );
  fields[side].onchange = () => typeMark(side);
  $(`${side}-here`).onclick = () => markHere(side);
}
$("zoom").onclick = () => {
  zoomed = !zoomed;
  frameView();
  draw();
};
$("play").onclick = togglePlay;
$("mute").onclick = () => (video.muted = !video.muted);
// An iPhone has only the second.
$("full-screen").onclick = () => (video.requestFullscreen ?? video.webkitEnterFullscreen).call(video);
