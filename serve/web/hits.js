// The grid of a search's hits: one card for each video, or for each clip.

import { arrange } from "./arrange.js";
import { card } from "./card.js";
import { $, text } from "./dom.js";
import { count, keyOf } from "./format.js";
import { galleryNamed } from "./galleries.js";
import { anyMatches, matchLabel, measure } from "./match.js";
import { here, isSpoken, remember } from "./place.js";
import { updateViewer } from "./viewer.js";
import { explain, updateExplanation } from "./why.js";

const list = $("results-list");

/** The moments of a gallery's only video would all be in one card, and a spoken passage needs a card for its words. */
const canGroup = ({ gallery, said }) => galleryNamed(gallery)?.videos > 1 && !said;
export const groupsByVideo = (place) => canGroup(place) && $("grouping").checked;

/** Gives a function that shows `pages`, the rankings that a search has so far. */
export function hitGrid(place) {
  const items = new Map();
  const latest = new Map();
  let ordered = [];
  const facts = (clip) => {
    const { hit, ranking } = latest.get(keyOf(clip));
    const match = measure(hit, ranking);
    const copies = hit.copies.length && text("span", "badge", `+${count(hit.copies.length, "copy", "copies")}`);
    return [match && matchLabel(match), copies].filter(Boolean);
  };
  const why = (clip) => explain(place, latest.get(keyOf(clip)).hit, latest.get(keyOf(clip)).ranking);
  const spoken = isSpoken(place);
  const reel = { gallery: place.gallery, list, clips: () => ordered, facts, isResults: true, explain: !spoken && why };
  $("grouping").checked = place.cards !== "clips";

  function draw(pages) {
    // Each page is a search of its own, and a gallery that changes between two can repeat a hit.
    const found = new Map();
    for (const ranking of pages) {
      for (const hit of spoken ? ranking.results.map(asPassage) : ranking.results) {
        if (!found.has(keyOf(hit))) found.set(keyOf(hit), { hit, ranking });
      }
    }
    // An edit asks for something other than the source, so its own clip goes last.
    const hits = [...found.values()]
      .sort((one, other) => one.hit.is_source - other.hit.is_source)
      .map(({ hit, ranking }, index) => {
        const shown = { ...hit, number: index + 1 };
        latest.set(keyOf(hit), { hit: shown, ranking });
        return shown;
      });
    const groups = grouped(hits, place);
    ordered = [...groups.values()].flat();
    const cards = [...groups].map(([key, clips]) => {
      const item = card(reel, clips, items.get(key));
      items.set(key, item);
      item.dataset.rank = clips[0].number;
      const moments = clips.length > 1 ? [text("span", "badge", count(clips.length, "moment"))] : [];
      item.querySelector(".facts").replaceChildren(...facts(clips[0]), ...moments);
      return item;
    });
    // A card that falls out of the top while it has the focus stays, at the end.
    const left = [...list.children].filter((item) => !cards.includes(item) && item.contains(document.activeElement));
    for (const item of left) {
      delete item.dataset.rank;
      item.querySelector(".facts").textContent = `No longer in the top ${hits.length}`;
    }
    list.classList.toggle("weak", anyMatches(pages[0]) === false);
    arrange(list, [...cards, ...left]);
    updateViewer();
    if (pages.length === 1) updateExplanation(hits, pages[0]);
    $("grouping").onchange = () => {
      remember({ ...here(), cards: $("grouping").checked ? "" : "clips" }, { replace: true });
      draw(pages);
    };
    return hits.length;
  }
  return draw;
}

/** What is played, cut and picked is the whole sentence, and not just the words that matched. */
const asPassage = (hit) => ({ ...hit, start: hit.passage.start, end: hit.passage.end, marked: true });

/** In the order of each group's best hit. */
function grouped(hits, place) {
  const repeats = new Set(hits.map(({ video }) => video)).size < hits.length;
  $("grouping-field").hidden = !(repeats && canGroup(place));
  const [groups, seen] = [new Map(), new Set()];
  for (const hit of hits) {
    // A video's best hit has the video's card either way. The source's own clip needs a card to say so.
    const shares = !hit.is_source && (groupsByVideo(place) || !seen.has(hit.video));
    const key = shares ? hit.video : keyOf(hit);
    if (shares) seen.add(hit.video);
    groups.set(key, [...(groups.get(key) ?? []), hit]);
  }
  return groups;
}
