// Imports, re-indexings and repairs of the open gallery, whoever started them.

import { cancelJob, job as report, jobs, server, startReindex } from "./api.js";
import { $, announce, fromTemplate, text } from "./dom.js";
import { count, sentence } from "./format.js";

const [BUSY_MS, IDLE_MS] = [1000, 10_000];
// Reading the gallery again costs more than reading a job.
const REFRESH_MS = 10_000;
const FIRST_FAILURES = 20;
const KINDS = {
  import: ["Importing", "Import"],
  reindex: ["Re-indexing", "Re-indexing"],
  repair: ["Repairing", "Repair"],
  drop: ["Deleting", "Deletion"],
};
const ENDINGS = { done: "finished", cancelled: "cancelled", failed: "failed" };

let watched = {};

export function watchJobs(gallery) {
  if (watched.gallery === gallery) return;
  watched.asking?.abort();
  clearTimeout(watched.timer);
  watched = { gallery, rows: new Map(), over: null, refreshed: 0 };
  $("jobs").replaceChildren();
  look();
}

/** Shows a job that this page has started. */
export function follow(job) {
  if (job.gallery !== watched.gallery) return;
  rowOf(job);
  look();
}

export const reindex = (gallery) => startReindex(gallery).then(follow);

async function look() {
  watched.asking?.abort();
  clearTimeout(watched.timer);
  const { signal } = (watched.asking = new AbortController());
  const attended = !document.hidden && !document.body.classList.contains("locked");
  const answer = attended && (await jobs(watched.gallery, signal).catch(() => null));
  if (signal.aborted) return;
  if (answer) draw(answer.jobs);
  const busy = answer && answer.jobs.some((job) => !ENDINGS[job.state]);
  watched.timer = setTimeout(look, busy ? BUSY_MS : IDLE_MS);
}

function draw(listed) {
  // What had ended before the user came is no news.
  watched.over ??= new Set(
    listed.filter(({ id, state }) => ENDINGS[state] && !watched.rows.has(id)).map(({ id }) => id),
  );
  for (const job of listed.filter(({ id }) => !watched.over.has(id)).reverse()) {
    const row = rowOf(job);
    const [ended, advanced] = [Boolean(ENDINGS[job.state]), job.done > Number(row.dataset.done ?? 0)];
    fill(row, job, ended);
    if (ended) watched.over.add(job.id);
    if (ended || (advanced && job.kind === "import" && Date.now() - watched.refreshed > REFRESH_MS)) {
      [watched.refreshed, row.dataset.done] = [Date.now(), job.done];
      announce("progressed", job);
    }
  }
}

function rowOf({ id }) {
  if (!watched.rows.has(id)) watched.rows.set(id, fromTemplate("job"));
  return watched.rows.get(id);
}

function fill(row, job, ended) {
  const [doing, noun] = KINDS[job.kind];
  const part = (name) => row.querySelector(name);
  // Writing the same words again would have a screen reader say them again.
  const write = (name, words) => part(name).textContent === words || (part(name).textContent = words);
  const ending = job.kind === "reindex" && job.state === "done" && job.failed ? "stopped" : ENDINGS[job.state];
  const stage = job.state === "cancelling" ? "Cancelling" : job.paused ? `${noun} paused` : doing;
  write("strong", ended ? `${noun} ${ending}` : stage);
  write(".figures", figures(job));
  const kept = ending === "stopped" && "the gallery is as it was";
  const remark = ended ? job.error || kept : job.paused && `${sentence(job.paused)} It goes on by itself`;
  write(".remark", remark ? sentence(remark) : "");
  row.classList.toggle("ended", ended);
  row.classList.toggle("troubled", Boolean(remark || (ended && job.failed)));

  Object.assign(part("progress"), { hidden: ended, ariaLabel: doing, max: job.total || 1 });
  if (job.total) part("progress").value = job.done;
  else part("progress").removeAttribute("value");

  const dismiss = () => (row.remove(), $("gallery").focus());
  const cancel = () => cancelJob(job).then(look, (problem) => write(".refusal", sentence(problem.message)));
  const label = ended ? "Dismiss" : "Cancel";
  Object.assign(part("button"), {
    textContent: label,
    ariaLabel: `${label}: ${noun}`,
    onclick: ended ? dismiss : cancel,
  });
  part("button").hidden = !ended && (server.scope !== "write" || job.kind === "drop");
  part("details").hidden = !(ended && job.failed);
  part("details").ontoggle = () => listFailures(part("details ul"), job);
  if (!row.isConnected) $("jobs").prepend(row);
}

function figures({ state, done, total, failed }) {
  if (total === null) return ENDINGS[state] ? "" : state === "queued" ? "Waiting to start" : "Counting the videos";
  return `${done.toLocaleString("en")} of ${count(total, "video")}${failed ? `, ${failed.toLocaleString("en")} failed` : ""}`;
}

async function listFailures(list, job) {
  const lines = await report(job).then(
    ({ errors, report }) => [
      ...errors.map(({ id, url, detail }) => `${id ?? url}: ${detail}`),
      ...(report?.problems ?? []).map(({ id, error }) => `${id}: ${error}`),
    ],
    (problem) => [sentence(problem.message)],
  );
  const rest = lines.length > FIRST_FAILURES ? [`And ${count(job.failed - FIRST_FAILURES, "other")}.`] : [];
  list.replaceChildren(...[...lines.slice(0, FIRST_FAILURES), ...rest].map((line) => text("li", "", line)));
}

document.addEventListener("visibilitychange", () => watched.gallery && look());
