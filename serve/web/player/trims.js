// The marks that the user has set on clips. They last as long as the page.

import { keyOf } from "../format.js";

const trims = new Map();

/** The clip as it was last marked. It is the same object if it has no marks. */
export function trimmed(gallery, clip) {
  const range = trims.get(`${gallery}/${keyOf(clip)}`);
  return range ? { ...clip, ...range, marked: true } : clip;
}

export const keepTrim = (gallery, clip, { start, end }) => trims.set(`${gallery}/${keyOf(clip)}`, { start, end });
export const dropTrim = (gallery, clip) => trims.delete(`${gallery}/${keyOf(clip)}`);

/** How a request names a clip: by its id where that will do, as a stored clip costs no decoding. */
export const partOf = ({ id, video, start, end, marked }) => (marked ? { id: video, start, end } : { id });

/** The same, as the form's source. */
export const sourceOf = ({ id, video, start, end, marked }) =>
  marked ? { source: video, start, end } : { source: id };
