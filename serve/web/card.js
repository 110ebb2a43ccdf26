// One clip in a grid, of the gallery or of results.

import { server } from "./api.js";
import { announce, fromTemplate } from "./dom.js";
import { clipName, metadataPairs } from "./format.js";
import { player } from "./player.js";
import { askToRemove } from "./removal.js";

/** `explain` is given for a result. */
export function card(gallery, clip, explain) {
  const item = fromTemplate("card");
  const write = (selector, words) => Object.assign(item.querySelector(selector), { textContent: words, title: words });
  item.dataset.video = clip.video;
  item.querySelector("h3").after(player(gallery, clip));
  write("h3", clip.video);
  write(
    ".metadata",
    metadataPairs(clip.metadata)
      .map((pair) => pair.join(": "))
      .join(" · "),
  );

  const actions = {
    use: () => announce("source", { source: clip.id, refines: Boolean(explain) }),
    explain,
    remove: !explain && server.scope === "write" && (() => askToRemove(gallery, clip)),
  };
  for (const [name, onclick] of Object.entries(actions)) {
    const control = item.querySelector(`.${name}`);
    if (!onclick) control.remove();
    else Object.assign(control, { onclick, ariaLabel: `${control.title || control.textContent}: ${clipName(clip)}` });
  }
  return item;
}
