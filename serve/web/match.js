// How well a hit matches, as one measure in plain words.

import { element, text } from "./dom.js";

// Scores have no scale that holds across models, so a hit is measured against the best of its own search.
const LEVELS = [
  { share: 0.85, bars: 3, words: "Close match" },
  { share: 0.6, bars: 2, words: "Partial match" },
  { share: -Infinity, bars: 1, words: "Distant match" },
];

/** The measure of each of `hits`, by id. Down the ranking it never improves, except by a verdict. */
export function matches(hits, weak) {
  const best = (score) => Math.max(...hits.map((hit) => hit[score] ?? 0), Number.MIN_VALUE);
  const bests = { relevance: best("relevance"), similarity: best("similarity") };
  let least = 1;
  const measure = (hit, place) => {
    if (hit.verdict === "yes") return { bars: 4, words: "Verified match" };
    if (weak) return { bars: 1, words: "Weak match" };
    if (hit.verdict === "no") return { bars: 1, words: "Failed the check" };
    if (!place) return { bars: 4, words: "Best match" };
    const score = hit.relevance === null ? "similarity" : "relevance";
    least = Math.min(least, hit[score] / bests[score]);
    return LEVELS.find(({ share }) => least >= share);
  };
  return new Map(hits.map((hit, place) => [hit.id, measure(hit, place)]));
}

export function matchLabel({ bars, words }) {
  const steps = [1, 2, 3, 4].map((step) => element("i", step <= bars ? "lit" : ""));
  return element("span", `match bars-${bars}`, element("span", "bars", ...steps), text("span", "", words));
}
