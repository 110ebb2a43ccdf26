// One card in a grid: a clip of the gallery, or a result with the other moments of its video.

import { server } from "./api.js";
import { announce, fromTemplate, text } from "./dom.js";
import { clipName, clock, metadataLine } from "./format.js";
import { paint, poster } from "./poster.js";
import { askToRemove } from "./removal.js";
import { watch } from "./viewer.js";

const TILES = 3;

/** `reel` is the list that the card is in, as `watch` takes it. Given an `item`, it redraws that one. */
export function card(reel, [clip, ...moments], item = fromTemplate("card")) {
  const { gallery, explain } = reel;
  const write = (selector, words) => Object.assign(item.querySelector(selector), { textContent: words, title: words });
  item.dataset.video = clip.video;
  const [, path, file] = clip.video.match(/^(.*\/)?(.*)$/s);
  write(".path", path ?? "");
  write(".file", file);
  write(".metadata", metadataLine(clip.metadata));
  const picture = item.querySelector(".picture");
  if (!picture.querySelector(".poster")) picture.prepend(fromTemplate("poster"));
  paint(picture.firstElementChild, gallery, clip, () => watch(reel, clip));
  drawMoments(reel, item.querySelector(".moments"), moments);

  const actions = {
    use: () => announce("source", { source: clip.id, refines: Boolean(explain) }),
    explain: explain && (() => explain(clip)),
    remove: !explain && server.scope === "write" && (() => askToRemove(gallery, clip)),
  };
  for (const [name, onclick] of Object.entries(actions)) {
    const control = item.querySelector(`.${name}`);
    if (!onclick) control?.remove();
    else Object.assign(control, { onclick, ariaLabel: `${control.title || control.textContent}: ${clipName(clip)}` });
  }
  return item;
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
