// The list of galleries, and the picker in the header.

import { galleries } from "./api.js";
import { $, text } from "./dom.js";
import { go, here } from "./place.js";

let known = [];

export const galleryNamed = (name) => known.find((gallery) => gallery.name === name);

export const firstGallery = () => (galleryNamed("default") ?? known[0])?.name;

export async function loadGalleries() {
  known = await galleries();
  $("gallery").replaceChildren(...known.map(({ name }) => text("option", "", name)));
  $("gallery").value = here().gallery;
  $("gallery-field").hidden = !known.length;
}

$("gallery").onchange = () => go({ gallery: $("gallery").value });
