// Runs a search, and shows each ranking as it arrives.

import { search, server } from "./api.js";
import { placeholders } from "./arrange.js";
import { $, announce, text } from "./dom.js";
import { clipName, clipOf, clock, count, seconds, sentence } from "./format.js";
import { galleryNamed } from "./galleries.js";
import { hitGrid } from "./hits.js";
import { reindex } from "./jobs.js";
import { anyMatches } from "./match.js";
import { failure, notice } from "./notice.js";
import { offerMore, pageAfter } from "./paging.js";
import { go, here, isSpoken } from "./place.js";
import { DEFAULT_TOP, askForRange } from "./query.js";
import { STAGES } from "./route.js";

const list = $("results-list");
let running;

/** Closing the connection also stops the server's work. */
export function stopSearch() {
  running?.abort();
  list.replaceChildren();
  $("results-status").textContent = "";
  $("results-more").hidden = $("grouping-field").hidden = $("nearest-note").hidden = true;
  $("more-notice").replaceChildren();
  $("why").close();
}

export async function runSearch(place) {
  stopSearch();
  const { signal } = (running = new AbortController());
  const top = Number(place.top) || Math.min(DEFAULT_TOP, server.limits.top);
  const wanted = Math.max(top, Math.floor(place.shown) || 0);
  const draw = hitGrid(place);
  let [pages, shown] = [[], 0];
  $("results-title").replaceChildren(text("span", "roomy", "Results for "), ...subject(place));
  $("results-title").title = $("results-title").textContent;
  Object.assign($("share"), { hidden: Boolean(place.upload), textContent: "Copy link" });
  if (place.upload && !place.file) return report("", lostFile(place));
  list.append(...placeholders(8));
  report(place.file ? "Sending the clip and searching…" : "Searching…", null, true);

  function showMore(all) {
    $("results-status").textContent = progress(place, all[0], draw(all));
    const last = all.at(-1);
    if (last.trace.degraded.length) $("more-notice").replaceChildren(unfinished(last));
  }

  try {
    const first = place.shown ? Math.min(wanted, server.limits.top) : place.top || top;
    for await (const ranking of search({ ...place, top: first }, signal)) {
      shown = draw((pages = [ranking]));
      const isFinal = ranking.trace.ranking === "final";
      report(progress(place, ranking, shown), isFinal && remarks(place, ranking), !isFinal);
      $("nearest-note").hidden = !isFinal || !shown || isSpoken(place) || anyMatches(ranking) !== null;
    }
    if (wanted > first && pages[0].more) {
      showMore((pages = [...pages, await pageAfter(place, pages, wanted - first, signal)]));
    }
    offerMore({ ...place, top }, pages, showMore, signal);
  } catch (problem) {
    if (signal.aborted) return;
    if (!shown) list.replaceChildren();
    const title = shown ? "The search broke off, so this order is not final" : "The search failed";
    report("", refusal(place, problem) || failure(title, problem, () => searchAgain()));
  }
}

/** With what the form holds now, which may be newer than the results. */
const searchAgain = (changes) => announce("refined", changes);

/** What the results answer. */
function subject({ source, upload, start, end, edit, said, like }) {
  const range = (start || end) && { marked: true, start: Number(start), end: Number(end) };
  const parts = [
    (source || upload) && clipName({ ...clipOf(source || upload), ...range }),
    edit && `“${edit}”`,
    said && `“${said}”, spoken`,
    like.length && count(like.length, "liked clip"),
  ];
  return parts.filter(Boolean).flatMap((part, place) => [place ? " + " : "", text("bdi", "", part)]);
}

/** The refusals that the page can do something about, in its own terms. */
function refusal(place, problem) {
  const { code, message, status } = problem;
  if (code === "other-settings" && server.scope === "write") return otherModels(place, problem);
  if (status === 422 && /the source is \S+ s long|the video is too long/.test(message)) {
    const limit = `A search takes at most ${clock(server.limits.query_seconds)} of it.`;
    return notice("error", "The source is too long", [limit], { "Choose a part": askForRange });
  }
  if (status === 422 && place.said && message.includes("--transcribe")) {
    const how = "Words come from subtitles, in a video or in a file beside it, or from the server’s transcription.";
    return notice("empty", "This gallery has no spoken words", [how], {
      "Search without spoken words": () => searchAgain({ said: "" }),
    });
  }
  return null;
}

function report(status, remark, working = false) {
  if ($("results-notice").contains(document.activeElement)) $("results-title").focus();
  $("results").classList.toggle("working", working);
  $("results-status").textContent = status;
  $("results-notice").replaceChildren(...(remark ? [remark] : []));
}

function progress(place, { results, trace }, shown) {
  if (trace.ranking === "embedding") return "First ranking. Looking more closely…";
  if (trace.ranking === "reranked") return "Reranked. Checking the closest matches…";
  const time = seconds(trace.seconds.total ?? 0);
  if (isSpoken(place)) return `${count(shown, "passage")} in ${time}`;
  const checked = results.some(({ verdict }) => verdict && verdict !== "failed");
  const how = checked ? "reranked and checked" : trace.pool ? "reranked" : "by similarity";
  return `${count(shown, "clip")} in ${time}${results.length ? `, ${how}` : ""}`;
}

function remarks(place, ranking) {
  const doubts = ranking.warnings.map(sentence);
  if (!ranking.results.length) return nothingFound(place, doubts);
  if (ranking.trace.degraded.length) return unfinished(ranking);
  if (anyMatches(ranking) === false) {
    return notice("warning weak", "Nothing matches well", ["These are only the nearest clips.", ...doubts]);
  }
  return doubts.length ? notice("warning", "Check this search", doubts) : null;
}

function nothingFound({ filter, said, like, unlike }, doubts) {
  const actions = filter ? { "Search without the filter": () => searchAgain({ filter: "" }) } : {};
  if (like.length || unlike.length) {
    const line = "The clips that steer a search are not among its results.";
    return notice("empty", "No clip is left", [line, ...doubts], actions);
  }
  if (said) {
    const line = `All the words must be said close together${filter ? ", in a video that passes the filter" : ""}.`;
    return notice("empty", "Nobody says that", [line, ...doubts], actions);
  }
  if (filter) {
    const lines = doubts.length ? doubts : ["Loosen it, or check its keys against the videos’ metadata."];
    return notice("empty", "No clip matches the filter", lines, actions);
  }
  return notice("empty", "There is nothing to find yet", [
    "A source never finds itself. Add more videos, or pick another gallery.",
  ]);
}

function unfinished({ trace, warnings }) {
  // One cause a stage: a verifier that is down fails on each clip in the same way.
  const causes = new Map(trace.degraded.map(({ stage, detail }) => [stage, `${STAGES[stage]}: ${detail}`]));
  const lines = [...causes.values(), "This is the best order that the other stages could give.", ...warnings];
  return notice("warning", "Part of the search did not finish", lines.map(sentence), {
    "Try again": () => searchAgain(),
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
