// How well a hit matches, in plain words. The page says only what it can know.

import { server } from "./api.js";
import { element, text } from "./dom.js";

const WEAK = { bars: 1, words: "Weak match" };
// Only in the last band is a hit more often the right one than not. docs/web.md has the figures.
const LEVELS = [
  WEAK,
  { bars: 2, words: "Possible match" },
  { bars: 3, words: "Fair match" },
  { bars: 4, words: "Strong match" },
];

/** The bands were measured on what users type, so they do not hold for scores against a model's description. */
const isMeasured = ({ trace }) => server.relevance_bands.length > 0 && trace.pool > 0 && !trace.description;

/** The server judges the first hit, which says nothing of the others if it is the source's own clip. */
const isWeak = ({ weak, results }) => weak && !results[0]?.is_source;

/** The `words` for a hit of `ranking`, and from 1 to 4 `bars` if they say how well it matches. Null claims nothing. */
export function measure(hit, ranking) {
  if (hit.is_source) return { words: "The source’s own clip" };
  if (hit.verdict === "yes") return { bars: 4, words: "Verified match" };
  if (hit.verdict === "no") return { bars: 1, words: "Failed the check" };
  if (!isMeasured(ranking)) return isWeak(ranking) ? WEAK : null;
  return hit.relevance === null ? null : LEVELS[server.relevance_bands.filter((band) => hit.relevance > band).length];
}

/** Whether any hit matches well: true, false, or null if that is in doubt. */
export function anyMatches(ranking) {
  const best = Math.max(...ranking.results.map((hit) => measure(hit, ranking)?.bars ?? 0));
  if (best > 1) return best === 4 || null;
  return isMeasured(ranking) || isWeak(ranking) ? false : null;
}

export function matchLabel({ bars, words }) {
  if (!bars) return text("span", "badge holds own", words);
  const steps = [1, 2, 3, 4].map((step) => element("i", step <= bars ? "lit" : ""));
  return element("span", `match bars-${bars}`, element("span", "bars", ...steps), text("span", "", words));
}
