// The list of galleries, and the picker in the header.

import { galleries } from "./api.js";
import { $, text } from "./dom.js";
import { go, here } from "./place.js";

let known = [];
let [asked, answered] = [0, 0];

export const galleryNamed = (name) => known.find((gallery) => gallery.name === name);

export const firstGallery = () => (galleryNamed("default") ?? known[0])?.name;

export async function loadGalleries() {
  const turn = ++asked;
  const found = await galleries();
  // Uploads that end together ask at once, and the answers can come in any order.
  if (turn < answered) return;
  [known, answered] = [found, turn];
  $("gallery").replaceChildren(...known.map(({ name }) => text("option", "", name)));
  $("gallery").value = here().gallery;
  $("gallery-field").hidden = !known.length;
}

$("gallery").onchange = () => go({ gallery: $("gallery").value });
