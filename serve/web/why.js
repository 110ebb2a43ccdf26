// "Why this result": how one clip came to its rank.

import { thumbnailUrl } from "./api.js";
import { $, element, text } from "./dom.js";
import { clipName, clipOf, count, metadataPairs, seconds } from "./format.js";
import { clearFrames, offerFrames } from "./frames.js";
import { anyMatches } from "./match.js";
import { STAGES, VERDICTS, route } from "./route.js";

const WEAK = " Even the best clip of this search is a weak match.";

let shown;

export function explain(place, hit, ranking) {
  clearFrames();
  draw(place, hit, ranking);
  $("why").showModal();
  $("why-body").scrollTop = 0;
}

export function updateExplanation(hits, ranking) {
  if (!$("why").open) return;
  const hit = hits.find(({ id }) => id === shown.hit.id);
  if (hit) draw(shown.place, hit, ranking);
  else $("why-summary").textContent = "A later stage moved this clip out of the results. This is how it stood before.";
}

function draw(place, hit, ranking) {
  shown = { place, hit };
  const { trace } = ranking;
  const picture = Object.assign(element("img"), { src: thumbnailUrl(place.gallery, hit.id), alt: "" });
  const words = Object.assign(text("p", "", summary(place, hit, trace) + (anyMatches(ranking) === false ? WEAK : "")), {
    id: "why-summary",
  });
  const pairs = metadataPairs(hit.metadata).flatMap(([key, value]) => [text("dt", "", key), text("dd", "", value)]);
  if (hit.copies.length)
    pairs.push(text("dt", "", "Copies"), text("dd", "", hit.copies.map((id) => clipOf(id).video).join(", ")));
  $("why-text").replaceChildren(
    element(
      "div",
      "subject",
      picture,
      element("div", "", text("h3", "", clipName(hit)), words, element("dl", "", ...pairs)),
    ),
    text("h3", "", "How its rank moved"),
    ranks(hit, trace),
    text("h3", "", "The route of this search"),
    route(place, ranking),
    text("p", "quiet cost", cost(trace)),
  );
  offerFrames(place, hit, trace);
}

function summary(place, hit, trace) {
  if (hit.is_source) return "This clip shows the same footage as the source.";
  const rank = `Number ${hit.number}${trace.ranking === "final" ? "" : " so far"}`;
  if (hit.verdict === "yes") return `${rank}, because the verifier agreed that it shows the edit.`;
  if (hit.rank > hit.ranks.reranked) return `${rank}: a clip that the verifier accepted went ahead of it.`;
  if (place.like.length || place.unlike.length || place.source_weight) {
    return `${rank}, by its scores and by how you steered the search.`;
  }
  if (hit.relevance !== null) return `${rank}, by the score that the reranker gave it on a closer look.`;
  if (trace.pool) return `${rank}, by similarity alone: the reranker scored only the top ${trace.pool}.`;
  return `${rank}, by its similarity to the search.`;
}

function ranks(hit, trace) {
  const stop = (stage, rank, detail) =>
    element("li", "", text("span", "quiet", STAGES[stage]), text("strong", "", `#${rank}`), text("small", "", detail));
  const relevance = hit.relevance === null ? "Not scored" : `Relevance ${hit.relevance.toFixed(3)}`;
  return element(
    "ol",
    "ranks",
    stop("embed", hit.ranks.embedding, `Similarity ${hit.similarity.toFixed(3)}`),
    trace.pool && stop("rerank", hit.ranks.reranked, relevance),
    trace.checked.length && stop("verify", hit.rank, VERDICTS[hit.verdict] ?? "Not asked"),
  );
}

function cost({ profile, policy, remote, calls, seconds: times }) {
  const stages = Object.keys(STAGES).filter((stage) => stage in times);
  const spent = stages.map((stage) => `${STAGES[stage].toLowerCase()} ${seconds(times[stage])}`).join(", ");
  const total = Object.values(calls).reduce((sum, number) => sum + number, 0);
  const served = Object.entries(remote).map(([role, model]) => ` The ${role} is ${model}, on a model server.`);
  return `Profile ${profile}, policy ${policy}.${served.join("")} ${count(total, "model call")} in ${seconds(times.total)}: ${spent}.`;
}
