// A clip's thumbnail, which becomes a video in the same place.

import { mediaUrl, thumbnailUrl } from "./api.js";
import { element, fromTemplate, text } from "./dom.js";
import { clipName, clock, isPart, sentence, span } from "./format.js";
import { request } from "./http.js";

function videoOf(src, label) {
  const video = Object.assign(element("video"), { src, controls: true, playsInline: true, ariaLabel: label });
  video.onplay = () => {
    for (const other of document.querySelectorAll("video")) if (other !== video) other.pause();
  };
  return video;
}

export function pauseWithin(part) {
  for (const video of part.querySelectorAll("video")) video.pause();
}

export function player(gallery, clip) {
  const frame = fromTemplate("player");
  const [poster, picture, time, note] = [".poster", "img", ".time", ".player-note"].map((part) =>
    frame.querySelector(part),
  );
  picture.onerror = () => (picture.hidden = true);
  // A wide picture fills the frame; an upright one would lose too much.
  picture.onload = () => picture.classList.toggle("wide", picture.naturalWidth > 1.3 * picture.naturalHeight);
  picture.src = thumbnailUrl(gallery, clip.id);
  poster.ariaLabel = `Play ${clipName(clip)}`;
  if (clip.end) time.textContent = isPart(clip) ? span(clip) : clock(Math.max(clip.end, 1));

  poster.onclick = () => {
    const url = mediaUrl(gallery, clip.video);
    // The media fragment makes the browser start and stop at the clip's ends.
    const video = videoOf(`${url}#t=${clip.start}${isPart(clip) ? `,${clip.end}` : ""}`, clipName(clip));
    if (!picture.hidden) video.poster = picture.src;
    note.textContent = "Loading. Some formats are converted first, which can take a while.";
    video.onloadeddata = () => (note.textContent = "");
    video.onerror = async () => {
      const focused = document.activeElement === video;
      video.replaceWith(poster);
      if (focused) poster.focus();
      note.textContent = `${sentence(await causeOfFailure(url))} Press play to try again.`;
    };
    poster.replaceWith(video);
    video.focus();
    // A failure reaches `onerror`, and an early pause is no failure.
    video.play().catch(() => {});
  };
  return frame;
}

/** A video element does not tell what the server answered. */
function causeOfFailure(url) {
  const asking = request(url, { headers: { Range: "bytes=0-0" } });
  return asking.then(
    () => "this browser could not play the video",
    (problem) => problem.message,
  );
}

/** A preview of a file that is only on the user's machine. `url` is its object URL. */
export function filePlayer(url, name) {
  const video = Object.assign(videoOf(url, name), { preload: "metadata" });
  const giveUp = () => video.replaceWith(text("p", "player-note", "No preview in this browser. You can still search."));
  video.onerror = giveUp;
  video.onloadedmetadata = () => video.videoWidth || giveUp();
  return element("div", "player", video);
}
