// The grid of a search's hits: one card for each video, or for each clip.

import { arrange } from "./arrange.js";
import { card } from "./card.js";
import { $, text } from "./dom.js";
import { count } from "./format.js";
import { galleryNamed } from "./galleries.js";
import { matchLabel, matches } from "./match.js";
import { updateViewer } from "./viewer.js";
import { explain } from "./why.js";

const list = $("results-list");

/** Gives a function that shows `pages`, the rankings that a search has so far. */
export function hitGrid(place) {
  const items = new Map();
  const latest = new Map();
  let [ordered, measures] = [[], new Map()];
  const facts = ({ id, copies }) => [
    matchLabel(measures.get(id)),
    ...(copies.length ? [text("span", "badge", `+${count(copies.length, "copy", "copies")}`)] : []),
  ];
  const why = ({ id }) => explain(place, latest.get(id).hit, latest.get(id).ranking);
  const reel = { gallery: place.gallery, list, clips: () => ordered, facts, explain: why };

  function draw(pages) {
    const hits = new Map();
    // Each page is a search of its own, and a gallery that changes between two can repeat a hit.
    for (const ranking of pages) {
      for (const hit of ranking.results.filter(({ id }) => !hits.has(id))) {
        hits.set(hit.id, hit);
        latest.set(hit.id, { hit, ranking });
      }
    }
    const groups = grouped([...hits.values()], place.gallery);
    ordered = [...groups.values()].flat();
    measures = matches([...hits.values()], pages[0].weak);
    const cards = [...groups].map(([key, clips]) => {
      const item = card(reel, clips, items.get(key));
      items.set(key, item);
      item.dataset.rank = clips[0].rank;
      const moments = clips.length > 1 ? [text("span", "badge", count(clips.length, "moment"))] : [];
      item.querySelector(".facts").replaceChildren(...facts(clips[0]), ...moments);
      return item;
    });
    // A card that falls out of the top while it has the focus stays, at the end.
    const left = [...list.children].filter((item) => !cards.includes(item) && item.contains(document.activeElement));
    for (const item of left) {
      delete item.dataset.rank;
      item.querySelector(".facts").textContent = `No longer in the top ${hits.size}`;
    }
    list.classList.toggle("weak", Boolean(pages[0].weak));
    arrange(list, [...cards, ...left]);
    updateViewer();
    $("grouping").onchange = () => draw(pages);
    return hits.size;
  }
  return draw;
}

/** In the order of each group's best hit. */
function grouped(hits, gallery) {
  // The moments of a gallery's only video would all be in one card.
  const possible = galleryNamed(gallery)?.videos > 1 && new Set(hits.map(({ video }) => video)).size < hits.length;
  $("grouping-field").hidden = !possible;
  const byVideo = possible && $("grouping").checked;
  const [groups, seen] = [new Map(), new Set()];
  for (const hit of hits) {
    // A video's best hit has the video's card either way.
    const key = byVideo || !seen.has(hit.video) ? hit.video : hit.id;
    seen.add(hit.video);
    groups.set(key, [...(groups.get(key) ?? []), hit]);
  }
  return groups;
}
