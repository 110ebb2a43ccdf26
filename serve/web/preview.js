// The picture of a search's source.

import { mediaUrl } from "./api.js";
import { element, text } from "./dom.js";
import { poster } from "./poster.js";
import { watch } from "./viewer.js";

let objectUrl;

export const isPhoto = ({ type }) => /^image\/(?!gif)/.test(type);

/** `clip` is in the gallery, unless there is a `file`. */
export function preview(gallery, clip, file) {
  URL.revokeObjectURL(objectUrl);
  objectUrl = file && URL.createObjectURL(file);
  if (file) return filePreview(file);
  const frame = poster(gallery, clip, () => watch({ gallery, clips: () => [clip] }, clip));
  frame.ariaLabel = "Play the source";
  if (clip.marked) {
    // No thumbnail is stored for a marked range, so the browser takes its first frame.
    const still = { src: `${mediaUrl(gallery, clip.video)}#t=${clip.start}`, preload: "metadata", ariaHidden: true };
    frame.querySelector("img").replaceWith(Object.assign(element("video"), still));
  }
  return frame;
}

function filePreview(file) {
  const shown = file.type.startsWith("image/")
    ? Object.assign(element("img"), { alt: file.name })
    : Object.assign(element("video"), { controls: true, playsInline: true, preload: "metadata", ariaLabel: file.name });
  const giveUp = () =>
    shown.replaceWith(element("p", "", "No preview.", text("span", "roomy", " You can still search.")));
  shown.onerror = giveUp;
  shown.onloadedmetadata = () => shown.videoWidth || giveUp();
  shown.src = objectUrl;
  return element("div", "file-preview", shown);
}
