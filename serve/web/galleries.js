// The list of galleries, and the picker in the header.

import { galleries, server } from "./api.js";
import { $, announce, text } from "./dom.js";
import { go, here } from "./place.js";

let known = [];
let [asked, answered] = [0, 0];

export const galleryNamed = (name) => known.find((gallery) => gallery.name === name);

export const firstGallery = () => (galleryNamed("default") ?? known[0])?.name;

/** Whether the user's key is good for this gallery. */
export const keyCovers = (gallery) =>
  server.galleries.some((name) => (name.endsWith("*") ? gallery.startsWith(name.slice(0, -1)) : gallery === name));

export const keyGalleries = () =>
  new Intl.ListFormat("en-GB").format(
    server.galleries.map((name) => (name.endsWith("*") ? `names that begin with “${name.slice(0, -1)}”` : `“${name}”`)),
  );

/** Where videos go while no gallery is open. */
export function homeGallery() {
  const named = server.galleries.find((name) => !name.endsWith("*"));
  return firstGallery() ?? (keyCovers("default") ? "default" : (named ?? server.galleries[0].replace("*", "videos")));
}

export async function loadGalleries() {
  const turn = ++asked;
  const found = await galleries();
  // Uploads that end together ask at once, and the answers can come in any order.
  if (turn < answered) return;
  [known, answered] = [found, turn];
  $("gallery").replaceChildren(...known.map(({ name }) => text("option", "", name)));
  $("gallery").value = here().gallery;
  $("gallery-field").hidden = !known.length;
  announce("galleries");
}

$("gallery").onchange = () => go({ gallery: $("gallery").value });
