// Imports, re-indexings and other jobs of the open gallery, whoever started them.

import { server } from "./api.js";
import { cancelJob, importStatus, job as statusOf, jobs, startReindex } from "./changes.js";
import { $, announce, element, fromTemplate, text, write } from "./dom.js";
import { count, sentence } from "./format.js";
import { keyCovers } from "./galleries.js";
import { recall, store } from "./storage.js";
import { inPageWords } from "./wording.js";

const [BUSY_MS, IDLE_MS, PATIENCE_MS] = [1000, 10_000, 15_000];
// Reading the gallery again costs more than reading a job.
const REFRESH_MS = 10_000;
const FIRST_FAILURES = 20;
const [UNDISMISSED, MOST_UNDISMISSED] = ["covrage-jobs", 50];
const KINDS = {
  import: ["Importing", "Import"],
  reindex: ["Re-indexing", "Re-indexing"],
  repair: ["Repairing", "Repair"],
  drop: ["Deleting", "Deletion"],
  transcribe: ["Transcribing", "Transcribing"],
};
const ENDINGS = { done: "finished", cancelled: "cancelled", failed: "failed" };

let watched = {};

/** The jobs that this browser has shown, and that the user has not dismissed. They come back after a reload. */
const undismissed = () => JSON.parse(recall("localStorage", UNDISMISSED) ?? "[]");

function keep({ gallery, id }, kept) {
  const all = [...undismissed().filter((job) => job.id !== id), ...(kept ? [{ gallery, id }] : [])];
  store("localStorage", UNDISMISSED, JSON.stringify(all.slice(-MOST_UNDISMISSED)));
}

export function watchJobs(gallery) {
  if (watched.gallery === gallery) return;
  watched.asking?.abort();
  clearTimeout(watched.timer);
  watched = { gallery, rows: new Map(), over: null, refreshed: 0 };
  $("jobs").replaceChildren();
  if (keyCovers(gallery)) look();
}

/** Shows a job that this page has started. */
export function follow(job) {
  keep(job, true);
  if (job.gallery !== watched.gallery) return;
  // An import's first answer has neither its kind nor a count of what is done.
  if (!watched.rows.has(job.id)) fill(rowOf(job), { kind: "import", done: 0, ...job, state: "queued" });
  look();
}

export const reindex = (gallery) => startReindex(gallery).then(follow);

async function look() {
  watched.asking?.abort();
  clearTimeout(watched.timer);
  const { signal } = (watched.asking = new AbortController());
  const attended = !document.hidden && !document.body.classList.contains("locked");
  const asking = attended && current(AbortSignal.any([signal, AbortSignal.timeout(PATIENCE_MS)]));
  const answer = attended && (await asking.catch(() => null));
  if (signal.aborted) return;
  if (answer) draw(answer);
  const unfinished = [...watched.rows.values()].filter((row) => !row.classList.contains("ended"));
  if (attended && !answer) unfinished.forEach(showLost);
  watched.timer = setTimeout(look, attended && unfinished.length ? BUSY_MS : IDLE_MS);
}

/** The newest jobs, and older ones whose outcome has yet to be shown, the oldest first. */
async function current(signal) {
  const { jobs: listed } = await jobs(watched.gallery, signal);
  const isMissing = ({ gallery, id }) =>
    gallery === watched.gallery && !watched.over?.has(id) && !listed.some((job) => job.id === id);
  const expired = (job) => (problem) => (problem.status === 404 ? keep(job, false) : Promise.reject(problem));
  const older = undismissed().filter(isMissing);
  const found = await Promise.all(older.map((job) => statusOf(job, signal).catch(expired(job))));
  return [...found.filter(Boolean), ...listed.reverse()];
}

function draw(listed) {
  // What had ended before the user came is no news.
  const isNews = ({ id, state }) => !ENDINGS[state] || watched.rows.has(id) || undismissed().some((it) => it.id === id);
  watched.over ??= new Set(listed.filter((job) => !isNews(job)).map(({ id }) => id));
  for (const job of listed.filter(({ id }) => !watched.over.has(id))) {
    const row = rowOf(job);
    const [ended, advanced] = [Boolean(ENDINGS[job.state]), job.done > Number(row.dataset.done ?? 0)];
    fill(row, job);
    if (ended) {
      watched.over.add(job.id);
      showReport(row, job);
    }
    if (ended || (advanced && job.kind === "import" && Date.now() - watched.refreshed > REFRESH_MS)) {
      [watched.refreshed, row.dataset.done] = [Date.now(), job.done];
      announce("progressed", job);
    }
  }
}

function rowOf(job) {
  if (!watched.rows.has(job.id)) {
    keep(job, true);
    watched.rows.set(job.id, fromTemplate("job"));
    $("jobs").prepend(watched.rows.get(job.id));
  }
  return watched.rows.get(job.id);
}

function endingOf({ kind, state, done, failed }) {
  if (state !== "done" || !failed) return ENDINGS[state];
  if (kind === "reindex") return "stopped";
  return kind === "import" && failed >= done ? "failed" : "finished";
}

function fill(row, job) {
  const [doing, noun] = KINDS[job.kind];
  const part = (name) => row.querySelector(name);
  const ending = endingOf(job);
  const ended = Boolean(ending);
  const stage = job.state === "cancelling" ? "Cancelling" : job.paused ? `${noun} paused` : doing;
  write(part("strong"), ended ? `${noun} ${ending}` : stage);
  write(part(".figures"), figures(job));
  const kept = ending === "stopped" && "the gallery is as it was";
  const remark = ended ? job.error || kept : job.paused && `${sentence(job.paused)} It goes on by itself`;
  write(part(".remark"), remark ? sentence(inPageWords(remark)) : "");
  row.dataset.noun = noun;
  row.classList.toggle("ended", ended);
  row.classList.toggle("troubled", Boolean(remark || (ended && job.failed)));

  Object.assign(part("progress"), { hidden: ended, ariaLabel: doing, max: job.total || 1 });
  if (job.total) part("progress").value = job.done;
  else part("progress").removeAttribute("value");

  const dismiss = () => (keep(job, false), row.remove(), $("gallery").focus());
  const cancel = () => cancelJob(job).then(look, (problem) => write(part(".refusal"), sentence(problem.message)));
  const label = ended ? "Dismiss" : "Cancel";
  Object.assign(part("button"), {
    textContent: label,
    ariaLabel: `${label}: ${noun}`,
    onclick: ended ? dismiss : cancel,
  });
  part("button").hidden = !ended && (server.scope !== "write" || job.kind === "drop");
  part("details").hidden = true;
}

function showLost(row) {
  write(row.querySelector("strong"), `${row.dataset.noun}: no answer from the server`);
  write(row.querySelector(".remark"), "This is how far it had come. A job goes on once its server runs again.");
  row.classList.add("troubled");
  row.querySelector("progress").hidden = row.querySelector("button").hidden = true;
}

function figures({ kind, state, done, total, failed }) {
  const failures = failed ? `, ${failed.toLocaleString("en")} failed` : "";
  // An import's counts include a source that could not be listed, which is no video.
  if (kind === "import" && state === "done") {
    return done > failed ? `${count(done - failed, "video")} imported${failures}` : "Nothing was imported";
  }
  if (total === null) return ENDINGS[state] ? "" : state === "queued" ? "Waiting to start" : "Counting the videos";
  return `${done.toLocaleString("en")} of ${count(total, "video")}${failures}`;
}

/** Adds what an ended job has left out, and what failed. */
async function showReport(row, job) {
  if (job.kind !== "import" && !job.failed) return;
  const unread = (problem) => ({ notes: [`Its report could not be read: ${problem.message}`] });
  const {
    errors = [],
    notes = [],
    report,
  } = await (job.kind === "import" ? importStatus : statusOf)(job).catch(unread);
  const failures = [
    // What ended an import is among its errors too, with no place.
    ...errors.filter(({ id, url }) => id || url).map(({ id, url, detail }) => [id ?? url, detail]),
    ...(report?.problems ?? []).map(({ id, error }) => [id, error]),
  ];
  const lines = failures
    .slice(0, FIRST_FAILURES)
    .map(([name, why]) => (why.includes(`${name}:`) ? why : `${name}: ${why}`));
  if (failures.length > FIRST_FAILURES) lines.push(`And ${count(job.failed - FIRST_FAILURES, "other")}.`);
  const details = Object.assign(row.querySelector("details"), { hidden: !lines.length, open: true });
  details.querySelector("ul").replaceChildren(...lines.map((line) => text("li", "", inPageWords(line))));
  if (notes.length) details.before(element("div", "remark", ...notes.map((note) => text("p", "", inPageWords(note)))));
}

document.addEventListener("visibilitychange", () => watched.gallery && keyCovers(watched.gallery) && look());
