// A clip's thumbnail, as a button that plays it.

import { thumbnailUrl } from "./api.js";
import { fromTemplate } from "./dom.js";
import { clipName, clock, isPart, isStill, keyOf, span } from "./format.js";
import { scrub } from "./scrubbing.js";

export const poster = (gallery, clip, onclick) => paint(fromTemplate("poster"), gallery, clip, onclick);

/** Gives a poster another clip, so that it can keep the focus. */
export function paint(frame, gallery, clip, onclick) {
  Object.assign(frame, { onclick, ariaLabel: `Play ${clipName(clip)}` });
  if (frame.dataset.key === keyOf(clip)) return frame;
  Object.assign(frame.dataset, { clip: clip.id, key: keyOf(clip) });
  scrub(frame, gallery, clip);
  frame.classList.toggle("still", isStill(clip));
  const picture = frame.querySelector("img");
  picture.onerror = () => (picture.hidden = true);
  // A wide picture fills the frame; an upright one would lose too much.
  picture.onload = () => picture.classList.toggle("wide", picture.naturalWidth > 1.3 * picture.naturalHeight);
  Object.assign(picture, { hidden: false, src: thumbnailUrl(gallery, clip.id) });
  frame.querySelector(".time").textContent = isPart(clip) ? span(clip) : clip.end ? clock(Math.max(clip.end, 1)) : "";
  return frame;
}
