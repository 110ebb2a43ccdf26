// A search's trace as steps in plain language: what ran, what did not, and why.

import { element, text } from "./dom.js";
import { clipName, clipOf, count, sentence } from "./format.js";
import { gateList } from "./gates.js";

export const STAGES = {
  embed: "Embedding",
  search: "Lookup",
  describe: "Description",
  rerank: "Reranking",
  verify: "Verification",
};
export const VERDICTS = { yes: "Verified", no: "Rejected", unclear: "Unclear", failed: "Not checked" };

const STATES = { ran: "Ran", skipped: "Skipped", waiting: "Waiting", failed: "Did not finish" };

export const hasSource = (place) => Boolean(place.source || place.file);

export function route(place, { results, trace }) {
  const late = trace.decomposed === "late";
  const secondPass = late ? trace.gates.findIndex((gate) => gate.name === "late_margin") : -1;
  const named = (names, from, to) => trace.gates.slice(from, to).filter((gate) => names.includes(gate.name));
  const step = (stage, gates, done, ...extras) =>
    drawStep(stage, gates, outcome(stage, gates, done, place, trace), extras);

  const given = [hasSource(place) && "the source", place.edit && "the text", place.like.length && "the liked clips"];
  const asked = given.filter(Boolean).join(" and ");
  const embed = step("embed", named(["bypass"]), `Ranked the gallery by its similarity to ${asked}.`);
  const describe = step(
    "describe",
    named(["terse", "late_floor", "late_margin"]),
    trace.description && "A model wrote what the result should show, for the reranker to look for:",
    trace.description && text("blockquote", "", trace.description),
  );
  const scored = trace.pool && `Looked closely at the top ${count(trace.pool, "clip")}, and scored each.`;
  const again = late && !trace.degraded.some(({ stage }) => stage === "rerank");
  const rerank = step("rerank", named(["expand"], secondPass + 1), (again || !late) && scored);
  const verify = step("verify", named(["verify_floor", "cluster"]), verified(trace), verdicts(results, trace));

  const middle = trace.decomposed === "early" ? [describe, rerank] : [rerank, describe];
  if (late) {
    const first = { state: "ran", lines: ["Scored the top clips against the edit as it was typed."] };
    middle.splice(0, 2, drawStep("rerank", named(["expand"], 0, secondPass + 1), first), describe, rerank);
  }
  return element("ol", "route", embed, ...middle, verify);
}

function outcome(stage, gates, done, place, trace) {
  const faults = trace.degraded.filter((fault) => fault.stage === stage).map((fault) => sentence(fault.detail));
  if (done || faults.length) return { state: faults.length ? "failed" : "ran", lines: [done, ...faults] };
  const reason = reasonToSkip(stage, place, trace);
  if (reason) return { state: "skipped", lines: [reason] };
  if (trace.ranking !== "final") return { state: "waiting", lines: ["The search is still running."] };
  const broken = trace.degraded.some(
    (fault) => fault.reason === "deadline" || (fault.stage === "rerank" && !trace.pool),
  );
  const otherwise = gates.length
    ? "The checks below did not call for it."
    : `The ${trace.policy} policy did not call for it.`;
  return { state: "skipped", lines: [broken ? "An earlier stage did not finish." : otherwise] };
}

function reasonToSkip(stage, place, trace) {
  if (trace.left_out.includes(stage)) return `The ${trace.profile} profile has no model for this.`;
  if (!place.edit) return "This needs an edit.";
  if (stage !== "rerank" && !hasSource(place)) return "This needs a source clip.";
  const steered = place.like.length || place.unlike.length || place.source_weight;
  if (stage === "verify" && steered) return "A search that you steer is not verified.";
  return trace.bypassed && "The embedding search had a clear winner.";
}

function verified({ checked, accepted }) {
  const ending = accepted === null ? "None got a yes, so the order stands." : "The first yes goes to the front.";
  return checked.length && `A model checked whether the closest clips show the edit, one by one. ${ending}`;
}

function verdicts(results, trace) {
  const rows = trace.checked.map((id) => {
    // Only the results carry their verdicts, and a checked clip can be beyond them.
    const verdict = results.find((hit) => hit.id === id)?.verdict;
    const badge = text("span", `badge verdict-${verdict}`, VERDICTS[verdict] ?? "Not accepted");
    return element("li", "", badge, text("span", "name", clipName(clipOf(id))));
  });
  return rows.length && element("ol", "verdicts", ...rows);
}

function drawStep(stage, gates, { state, lines }, extras = []) {
  const title = element("div", "step-title", text("h4", "", STAGES[stage]), text("span", "state", STATES[state]));
  return element(
    "li",
    `step ${state}`,
    title,
    ...lines.map((line) => line && text("p", "", line)),
    ...extras,
    gateList(gates),
  );
}
