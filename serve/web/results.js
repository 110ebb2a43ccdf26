// Runs a search, and shows each ranking as it arrives.

import { search, server } from "./api.js";
import { placeholders } from "./arrange.js";
import { $ } from "./dom.js";
import { count, seconds, sentence } from "./format.js";
import { galleryNamed } from "./galleries.js";
import { hitGrid } from "./hits.js";
import { reindex } from "./jobs.js";
import { failure, notice } from "./notice.js";
import { go, here } from "./place.js";
import { DEFAULT_TOP } from "./query.js";
import { STAGES } from "./route.js";
import { updateExplanation } from "./why.js";

const list = $("results-list");
let running;

/** Closing the connection also stops the server's work. */
export function stopSearch() {
  running?.abort();
  list.replaceChildren();
  $("results-status").textContent = "";
  $("results-more").hidden = $("grouping-field").hidden = true;
  $("more-notice").replaceChildren();
  $("why").close();
}

export async function runSearch(place) {
  stopSearch();
  const { signal } = (running = new AbortController());
  const top = place.top || Math.min(DEFAULT_TOP, server.limits.top);
  const draw = hitGrid(place);
  let shown = 0;
  Object.assign($("share"), { hidden: Boolean(place.upload), textContent: "Copy link" });
  if (place.upload && !place.file) return report("", lostFile(place));
  list.append(...placeholders(8));
  report(place.file ? "Sending the clip and searching…" : "Searching…", null, true);
  try {
    for await (const ranking of search({ ...place, top }, signal)) {
      shown = draw([ranking]);
      updateExplanation(ranking);
      report(progress(ranking), remarks(place, ranking), ranking.trace.ranking !== "final");
      if (ranking.trace.ranking === "final") offerMore({ ...place, top }, [ranking], draw, signal);
    }
  } catch (problem) {
    if (signal.aborted) return;
    if (!shown) list.replaceChildren();
    if (problem.code === "other-settings" && server.scope === "write") return report("", otherModels(place, problem));
    const title = shown ? "The search broke off, so this order is not final" : "The search failed";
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

function offerMore(place, pages, draw, signal) {
  const more = $("results-more");
  const offset = pages.reduce((sum, { results }) => sum + results.length, 0);
  Object.assign(more, { hidden: !pages.at(-1).more, ariaDisabled: false, textContent: "Show more results" });
  more.onclick = async () => {
    Object.assign(more, { onclick: null, ariaDisabled: true, textContent: "Searching…" });
    $("more-notice").replaceChildren();
    let page;
    try {
      // Only the final order of a later page is shown, since an earlier one would repeat hits from above.
      for await (page of search({ ...place, offset }, signal));
    } catch (problem) {
      if (signal.aborted) return;
      offerMore(place, pages, draw, signal);
      return $("more-notice").replaceChildren(failure("No more results could be loaded", problem));
    }
    const [before, all] = [list.children.length, [...pages, page]];
    $("results-status").textContent = progress(pages[0], draw(all));
    if (document.activeElement === more)
      (list.children[before] ?? list.lastElementChild).querySelector("button").focus();
    offerMore(place, all, draw, signal);
    if (page.trace.degraded.length) $("more-notice").replaceChildren(remarks(place, { ...page, weak: false }));
  };
}

function progress({ results, trace }, shown = results.length) {
  if (trace.ranking === "embedding") return "First ranking. Looking more closely…";
  if (trace.ranking === "reranked") return "Reranked. Checking the closest matches…";
  const checked = results.some(({ verdict }) => verdict && verdict !== "failed");
  const how = checked ? "reranked and checked" : trace.pool ? "reranked" : "by similarity";
  return `${count(shown, "clip")} in ${seconds(trace.seconds.total)}${results.length ? `, ${how}` : ""}`;
}

function remarks(place, { results, trace, warnings, weak }) {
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
  if (weak && !trace.degraded.length) {
    return notice("warning weak", "There may be no good match", ["Even the nearest clips scored low.", ...doubts]);
  }
  if (!trace.degraded.length) return doubts.length ? notice("warning", "Check this search", doubts) : null;
  // One cause a stage: a verifier that is down fails on each clip in the same way.
  const causes = new Map(trace.degraded.map(({ stage, detail }) => [stage, `${STAGES[stage]}: ${detail}`]));
  const lines = [...[...causes.values()].map(sentence), "This is the best order that the other stages could give."];
  return notice("warning", "Part of the search did not finish", [...lines, ...doubts], {
    "Try again": () => runSearch(place),
  });
}

function otherModels({ gallery }, problem) {
  // Nothing is wrong with a gallery of another profile. It needs another server, and the message says which.
  const profile = galleryNamed(gallery)?.profile;
  if (profile && profile !== server.profile) {
    return notice("error", "This server runs another profile", [sentence(problem.message)]);
  }
  const start = () => reindex(gallery).catch((refusal) => report("", failure("It was not re-indexed", refusal, start)));
  const cost = "Re-indexing embeds every video again with this server’s models, which can take long.";
  return notice("error", "This gallery was made with other settings", [sentence(problem.message), cost], {
    "Re-index the gallery": start,
  });
}

function lostFile({ upload }) {
  const line = `A link cannot carry “${upload}”. Choose the file again to repeat the search.`;
  return notice("empty", "This search used a clip from outside the gallery", [line], {
    "Choose the clip": () => $("source-file").click(),
  });
}

$("to-gallery").onclick = () => {
  go({ gallery: here().gallery, filter: here().filter });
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
