// A page reuses a picture that it has loaded, even after the video under that id has changed. So URLs name the content.

import { clipOf } from "./format.js";

const hashes = new Map();

export const noteContent = (gallery, { id, sha256 }) => hashes.set(`${gallery}/${id}`, sha256.slice(0, 12));

/** The query of a clip's picture or video. */
export function editionOf(gallery, id) {
  const edition = hashes.get(`${gallery}/${clipOf(id).video}`);
  return edition ? { id, edition } : { id };
}
