// Runs a search, and shows each ranking as it arrives.

import { search, server } from "./api.js";
import { arrange, placeholders } from "./arrange.js";
import { card } from "./card.js";
import { $, text } from "./dom.js";
import { count, seconds, sentence } from "./format.js";
import { failure, notice } from "./notice.js";
import { go, here } from "./place.js";
import { DEFAULT_TOP } from "./query.js";
import { STAGES, VERDICTS } from "./route.js";
import { explain, updateExplanation } from "./why.js";

const list = $("results-list");
let running;

/** Closing the connection also stops the server's work. */
export function stopSearch() {
  running?.abort();
  list.replaceChildren();
  $("results-status").textContent = "";
  $("why").close();
}

export async function runSearch(place) {
  stopSearch();
  const { signal } = (running = new AbortController());
  const top = place.top || Math.min(DEFAULT_TOP, server.limits.top);
  const entries = new Map();
  Object.assign($("share"), { hidden: Boolean(place.upload), textContent: "Copy link" });
  if (place.upload && !place.file) return report("", lostFile(place));
  list.append(...placeholders(8));
  report(place.file ? "Sending the clip and searching…" : "Searching…", null, true);
  try {
    for await (const ranking of search({ ...place, top }, signal)) {
      draw(place, ranking, entries);
      updateExplanation(ranking);
      report(progress(ranking), remarks(place, ranking), ranking.trace.ranking !== "final");
    }
  } catch (problem) {
    if (signal.aborted) return;
    if (!entries.size) list.replaceChildren();
    const title = entries.size ? "The search broke off, so this order is not final" : "The search failed";
    report(
      "",
      failure(title, problem, () => runSearch(place)),
    );
  }
}

function report(status, remark, working = false) {
  if ($("results-notice").contains(document.activeElement)) $("results-title").focus();
  $("results").classList.toggle("working", working);
  $("results-status").textContent = status;
  $("results-notice").replaceChildren(...(remark ? [remark] : []));
}

function draw(place, ranking, entries) {
  const items = ranking.results.map((hit) => {
    const entry = entries.get(hit.id) ?? {};
    entry.item ??= card(place.gallery, hit, () => explain(place, entry.hit, entry.ranking));
    entries.set(hit.id, Object.assign(entry, { hit, ranking }));
    entry.item.dataset.rank = hit.rank;
    entry.item.querySelector(".facts").replaceChildren(...facts(hit));
    return entry.item;
  });
  // A clip that falls out of the top while someone watches it or has the focus on it stays, at the end.
  const left = [...list.children].filter((item) => !items.includes(item) && inUse(item));
  for (const item of left) {
    delete item.dataset.rank;
    item.querySelector(".facts").textContent = `No longer in the top ${items.length}`;
  }
  arrange(list, [...items, ...left]);
}

const inUse = (item) => item.contains(document.activeElement) || item.querySelector("video")?.paused === false;

function facts(hit) {
  const score =
    hit.relevance === null ? `Similarity ${hit.similarity.toFixed(2)}` : `Relevance ${hit.relevance.toFixed(2)}`;
  const rise = hit.ranks.embedding - hit.rank;
  const parts = [text("span", "", score)];
  if (rise) parts.push(text("span", rise > 0 ? "rise" : "fall", `${rise > 0 ? "up" : "down"} ${Math.abs(rise)}`));
  if (hit.verdict) parts.push(text("span", `badge verdict-${hit.verdict}`, VERDICTS[hit.verdict]));
  return parts;
}

function progress({ results, trace }) {
  if (trace.ranking === "embedding") return "First ranking. Looking more closely…";
  if (trace.ranking === "reranked") return "Reranked. Checking the closest matches…";
  const checked = results.some(({ verdict }) => verdict && verdict !== "failed");
  const how = checked ? "reranked and checked" : trace.pool ? "reranked" : "by similarity";
  return `${count(results.length, "clip")} in ${seconds(trace.seconds.total)}${results.length ? `, ${how}` : ""}`;
}

function remarks(place, { results, trace, warnings }) {
  if (trace.ranking !== "final") return null;
  const doubts = warnings.map(sentence);
  if (!results.length && place.filter) {
    const actions = { "Search without the filter": () => go({ ...place, filter: "" }) };
    return notice(
      "empty",
      "No clip matches the filter",
      doubts.length ? doubts : ["Loosen it, or check its keys against the videos’ metadata."],
      actions,
    );
  }
  if (!results.length) {
    return notice("empty", "There is nothing to find yet", [
      "A source never finds itself. Add more videos, or pick another gallery.",
    ]);
  }
  if (!trace.degraded.length) return doubts.length ? notice("warning", "Check this search", doubts) : null;
  // One cause a stage: a verifier that is down fails on each clip in the same way.
  const causes = new Map(trace.degraded.map(({ stage, detail }) => [stage, `${STAGES[stage]}: ${detail}`]));
  const lines = [...[...causes.values()].map(sentence), "This is the best order that the other stages could give."];
  return notice("warning", "Part of the search did not finish", [...lines, ...doubts], { "Try again": () => runSearch(place) });
}

function lostFile({ upload }) {
  const line = `A link cannot carry “${upload}”. Choose the file again to repeat the search.`;
  return notice("empty", "This search used a clip from outside the gallery", [line], {
    "Choose the clip": () => $("source-file").click(),
  });
}

$("to-gallery").onclick = () => {
  go({ gallery: here().gallery });
  $("browse-title").focus();
};
$("share").onclick = async () => {
  try {
    await navigator.clipboard.writeText(location.href);
    $("share").textContent = "Link copied";
  } catch {
    // There is no clipboard over plain HTTP, except on localhost.
    $("share").textContent = "Copy it from the address bar";
  }
};
