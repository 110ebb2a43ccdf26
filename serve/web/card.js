// One card in a grid: a clip of the gallery, or a result with the other moments of its video.

import { server } from "./api.js";
import { announce, fromTemplate, on, text } from "./dom.js";
import { clipName, clock, metadataLine } from "./format.js";
import { addPick, dropPick, pickAt } from "./picks/picks.js";
import { sourceOf, trimmed } from "./player/trims.js";
import { paint, poster } from "./poster.js";
import { askToRemove } from "./removal.js";
import { watch } from "./viewer.js";

const TILES = 3;
const LEAD_IN = 60;

// For each card, a function that gives its clip's pick.
const pickFinders = new WeakMap();
const drawPick = (item) => (item.querySelector(".pick").ariaPressed = Boolean(pickFinders.get(item)()));
on("picked", () => document.querySelectorAll(".card").forEach(drawPick));

/** `reel` is the list that the card is in, as `watch` takes it. Given an `item`, it redraws that one. */
export function card(reel, [clip, ...moments], item = fromTemplate("card")) {
  const { gallery, explain, isResults } = reel;
  const write = (selector, words) => Object.assign(item.querySelector(selector), { textContent: words, title: words });
  item.dataset.video = clip.video;
  const [, path, file] = clip.video.match(/^(.*\/)?(.*)$/s);
  write(".path", path ?? "");
  write(".file", file);
  write(".metadata", metadataLine(clip.metadata));
  item.querySelector(".said").replaceChildren(...passage(clip));
  const picture = item.querySelector(".picture");
  if (!picture.querySelector(".poster")) picture.prepend(fromTemplate("poster"));
  paint(picture.firstElementChild, gallery, clip, () => watch(reel, clip));
  drawMoments(reel, item.querySelector(".moments"), moments);

  const picked = () => pickAt(gallery, trimmed(gallery, clip)) ?? pickAt(gallery, clip);
  pickFinders.set(item, picked);
  drawPick(item);
  const actions = {
    use: () => announce("source", { ...sourceOf(clip), refines: isResults }),
    pick: () => (picked() ? dropPick(picked()) : addPick(gallery, trimmed(gallery, clip))),
    like: isResults && (() => announce("example", { id: clip.id, kind: "like" })),
    unlike: isResults && (() => announce("example", { id: clip.id, kind: "unlike" })),
    explain: explain && (() => explain(clip)),
    remove: !isResults && server.scope === "write" && (() => askToRemove(gallery, clip)),
  };
  for (const [name, onclick] of Object.entries(actions)) {
    const control = item.querySelector(`.${name}`);
    if (!onclick) control?.remove();
    else Object.assign(control, { onclick, ariaLabel: `${control.title || control.textContent}: ${clipName(clip)}` });
  }
  return item;
}

/** The spoken words, with the matches marked. The server counts in code points. */
function passage({ said, passage }) {
  if (!said) return [];
  const letters = Array.from(said);
  const edges = [0, ...passage.matched.flat(), letters.length];
  const parts = edges.slice(1).map((edge, place) => letters.slice(edges[place], edge).join(""));
  // A card has room for a few lines, and the first match must be in them.
  if (edges[1] > LEAD_IN)
    parts[0] = `…${letters
      .slice(edges[1] - LEAD_IN, edges[1])
      .join("")
      .replace(/^\S{0,12}\s/, "")}`;
  return parts.map((part, place) => (place % 2 ? text("mark", "", part) : part));
}

function drawMoments(reel, column, moments) {
  const shown = moments.slice(0, TILES);
  for (const spare of [...column.children].slice(shown.length)) {
    if (spare === document.activeElement) column.previousElementSibling.focus();
    spare.remove();
  }
  shown.forEach((clip, place) => {
    const play = () => watch(reel, clip);
    const tile = column.children[place] ?? column.appendChild(poster(reel.gallery, clip, play));
    paint(tile, reel.gallery, clip, play).querySelector(".time").textContent = clock(clip.start);
    tile.querySelector(".rest")?.remove();
  });
  if (moments.length > TILES) column.lastChild.append(text("span", "rest", `+${moments.length - TILES + 1}`));
}
