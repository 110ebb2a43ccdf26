// "More like this" and "Not this": the hits that steer a search, as chips.

import { thumbnailUrl } from "./api.js";
import { $, announce, button, element, icon, on, text } from "./dom.js";
import { clipName, clipOf } from "./format.js";
import { here } from "./place.js";

const WORDS = { like: "More like", unlike: "Not" };

export function showExamples(place) {
  const chips = Object.keys(WORDS).flatMap((kind) => place[kind].map((id) => chip(place.gallery, kind, id)));
  $("examples").replaceChildren(...chips);
}

function chip(gallery, kind, id) {
  const words = `${WORDS[kind]} ${clipName(clipOf(id))}`;
  const remove = button("", () => ($("options-toggle").focus(), steer(id)), `chip ${kind}`);
  const picture = Object.assign(element("img"), { src: thumbnailUrl(gallery, id), alt: "" });
  picture.onerror = () => picture.remove();
  remove.append(picture, text("span", "name", words), icon("close"));
  return element("li", "", Object.assign(remove, { ariaLabel: `Clear ${words}`, title: words }));
}

/** Searches again with the clip `id` in the list `kind`, or in neither. */
function steer(id, kind) {
  const lists = Object.keys(WORDS).map((name) => {
    const others = here()[name].filter((other) => other !== id);
    return [name, name === kind ? [...others, id] : others];
  });
  announce("refined", Object.fromEntries(lists));
}

on("example", ({ id, kind }) => {
  // The card that has the focus is about to go, and the new order starts at the top.
  $("results-title").focus({ preventScroll: true });
  steer(id, kind);
  scrollTo(0, 0);
});
