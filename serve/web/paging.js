// "Show more results". The URL keeps how many hits are shown, so that a reload shows them again.

import { search, server } from "./api.js";
import { $ } from "./dom.js";
import { groupsByVideo } from "./hits.js";
import { failure } from "./notice.js";
import { here, remember } from "./place.js";

// One long video can fill many pages with its moments, which would all go into its card.
const HITS_A_CARD = 10;

const [list, more] = [$("results-list"), $("results-more")];

const hitsIn = (pages) => pages.flatMap(({ results }) => results);

/** `pages` are on screen, and `show` draws a longer list of them. */
export function offerMore(place, pages, show, signal) {
  Object.assign(more, { hidden: !pages.at(-1).more, ariaDisabled: false, textContent: "Show more results" });
  more.onclick = async () => {
    Object.assign(more, { onclick: null, ariaDisabled: true, textContent: "Searching…" });
    $("more-notice").replaceChildren();
    let all;
    try {
      all = await withMoreCards(place, pages, signal);
    } catch (problem) {
      if (signal.aborted) return;
      offerMore(place, pages, show, signal);
      return $("more-notice").replaceChildren(failure("No more results could be loaded", problem));
    }
    const before = new Set(list.children);
    show(all);
    remember({ ...here(), shown: hitsIn(all).length }, { replace: true });
    const first = [...list.children].find((item) => !before.has(item)) ?? list.lastElementChild;
    if (document.activeElement === more) first.querySelector("button").focus();
    offerMore(place, all, show, signal);
  };
}

/** The final order alone, since an earlier one would repeat hits from above. */
export async function pageAfter(place, pages, top, signal) {
  let page;
  const asked = { ...place, offset: hitsIn(pages).length, top: Math.min(top, server.limits.top) };
  for await (page of search(asked, signal));
  return page;
}

/** Adds the hits that make `place.top` more cards, or at least one card if there is any. */
async function withMoreCards(place, pages, signal) {
  if (!groupsByVideo(place)) return [...pages, await pageAfter(place, pages, place.top, signal)];
  const videos = new Set(hitsIn(pages).map(({ video }) => video));
  const before = videos.size;
  for (let top = place.top * HITS_A_CARD; videos.size === before && pages.at(-1).more; top *= HITS_A_CARD) {
    const page = await pageAfter(place, pages, top, signal);
    const spare = page.results.findIndex(({ video }) => videos.add(video).size > before + place.top);
    pages = [...pages, spare < 0 ? page : { ...page, results: page.results.slice(0, spare), more: true }];
  }
  return pages;
}
