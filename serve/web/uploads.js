// The queue of uploads: a row for each file, with its progress and outcome. Those that need the user come first.

import { add, addSidecar, hasArrived, plan, remove, transcribe } from "./changes.js";
import { $, announce, button, element } from "./dom.js";
import { sentence } from "./format.js";
import { mayPass } from "./notice.js";
import { recall, store } from "./storage.js";
import { inPageWords } from "./wording.js";

// A browser has six connections to a server, and pictures and searches need some.
const AT_ONCE = 2;
const UNFINISHED = "covrage-uploads";
const MOST_KEPT = 1000;
const OUTCOMES = { added: "Added", replaced: "Replaced", updated: "Updated", unchanged: "Already there" };
const TALLIES = {
  done: "done",
  partial: "added with a problem",
  failed: "failed",
  cancelled: "cancelled",
  sending: "in progress",
  waiting: "waiting",
};
// What several rows offer, and the button that does it for them all.
const FOR_ALL = { "Try again": "Try all again", "Keep both": "Keep both of each", Cancel: "Cancel the rest" };

const uploads = new Map();
const inState = Object.fromEntries(Object.keys(TALLIES).map((state) => [state, new Set()]));
const offering = Object.fromEntries(Object.keys(FOR_ALL).map((label) => [label, new Set()]));
const unfinished = () => [...inState.sending, ...inState.waiting];

export const isUploading = () => inState.sending.size + inState.waiting.size > 0;

/** The ids that unfinished uploads are about to take, each with its origin. */
export const queuedIds = (gallery) =>
  Object.fromEntries(unfinished().flatMap((it) => (it.gallery === gallery && it.origin ? [[it.id, it.origin]] : [])));

/** `planned` is the server's answer for the drop. A file that is given again takes the place of its earlier row. */
export function enqueueAll({ folder, files, choices }, planned) {
  for (const { state, path, sidecars, ...naming } of planned) {
    const file = files.get(path);
    const key = JSON.stringify([
      choices.gallery,
      folder,
      naming.origin || naming.id,
      path,
      file.size,
      file.lastModified,
    ]);
    const earlier = uploads.get(key);
    if (earlier?.state === "sending") continue;
    if (earlier) forget(earlier);
    const upload = withRow({ ...choices, ...naming, key, folder, path, file });
    upload.sidecars = sidecars.map((path) => files.get(path));
    // Only an upload can give a stored video other metadata.
    if (state === "stored" && !(upload.metadata && upload.origin)) upload.outcome = OUTCOMES.unchanged;
    if (state === "taken") askWhichToKeep(upload);
    else enqueue(upload);
  }
  advance();
}

export function clearUploads() {
  uploads.forEach(forget);
  advance();
}

function withRow(upload) {
  Object.assign(upload, { name: element("span", "name"), note: element("span", "note"), bar: element("progress") });
  upload.actions = element("span", "actions");
  upload.row = element("li", "", upload.name, upload.note, upload.bar, upload.actions);
  uploads.set(upload.key, upload);
  $("uploads").append(upload.row);
  return upload;
}

function forget(upload) {
  for (const set of [...Object.values(inState), ...Object.values(offering)]) set.delete(upload);
  uploads.delete(upload.key);
  upload.row.remove();
}

function setState(upload, state, note, offers = {}) {
  const [focused, troubled] = [upload.actions.contains(document.activeElement), ["failed", "partial"].includes(state)];
  inState[upload.state]?.delete(upload);
  inState[state].add(upload);
  for (const label in offering) offering[label][offers[label] ? "add" : "delete"](upload);
  Object.assign(upload, { state, offers });
  upload.row.className = state;
  upload.name.textContent = upload.name.title = upload.id;
  upload.note.textContent = note;
  Object.assign(upload.bar, { hidden: state !== "sending", ariaLabel: `Progress of ${upload.id}` });
  upload.bar.removeAttribute("value");
  const buttons = Object.entries(offers).map(([label, act]) =>
    Object.assign(
      button(label, () => (act(), advance()), "plain"),
      { ariaLabel: `${label}: ${upload.id}` },
    ),
  );
  upload.actions.replaceChildren(...buttons);
  if (troubled) {
    $("uploads").prepend(upload.row);
    announce("troubled");
    requestAnimationFrame(() => ($("uploads").scrollTop = 0));
  }
  if (focused) (buttons[0] ?? $("adding-close")).focus();
}

const cancelled = (upload) => setState(upload, "cancelled", "Cancelled");

function enqueue(upload, changes) {
  Object.assign(upload, changes);
  setState(upload, "waiting", "Waiting", upload.outcome ? {} : { Cancel: () => cancelled(upload) });
}

function askWhichToKeep(upload) {
  setState(upload, "failed", "Another video has this name.", {
    "Keep both": () => enqueue(upload, { renaming: { keep_both: true } }),
    Replace: () => enqueue(upload, { replace: true }),
  });
}

const allButtons = Object.entries(FOR_ALL).map(([label, words]) => {
  const actOnAll = () => {
    for (const upload of [...offering[label]]) upload.offers[label]();
    advance();
    $("adding-close").focus();
  };
  return [label, $("upload-actions").appendChild(Object.assign(button(words, actOnAll), { hidden: true }))];
});

function advance() {
  for (const upload of inState.waiting) {
    if (inState.sending.size >= AT_ONCE) break;
    send(upload).then(advance);
  }
  const tallies = Object.entries(TALLIES).map(
    ([state, word]) => inState[state].size && `${inState[state].size} ${word}`,
  );
  $("upload-status").textContent = tallies.filter(Boolean).join(", ");
  const [max, left] = [uploads.size, inState.sending.size + inState.waiting.size];
  Object.assign($("upload-progress"), { hidden: !left || max < 2, max: max || 1, value: max - left });
  for (const [label, forAll] of allButtons) forAll.hidden = offering[label].size < 2;
}

async function send(upload) {
  const stop = new AbortController();
  try {
    if (!upload.outcome) await sendVideo(upload, stop);
  } catch (problem) {
    if (stop.signal.aborted) return afterCancelling(upload);
    if (problem.code !== "id-taken") return fail(upload, "failed", sentence(problem.message), problem);
    // The server could not hash the file beforehand. A folder's file may now get a name of its own.
    if (upload.folder && !upload.renamed) return enqueue(upload, { renaming: { differ: true } });
    return askWhichToKeep(upload);
  }
  await sendWords(upload);
}

function fail(upload, state, note, problem) {
  setState(upload, state, note, mayPass(problem) ? { "Try again": () => enqueue(upload) } : {});
}

async function sendVideo(upload, stop) {
  const showSending = () => setState(upload, "sending", "Sending", { Cancel: () => stop.abort() });
  showSending();
  if (upload.renaming) {
    const alone = { folder: upload.folder, files: new Map([[upload.path, upload.file]]) };
    const options = { ...upload.renaming, take_all: true, queued: queuedIds(upload.gallery) };
    const [{ id, state }] = (await plan(upload.gallery, alone, options)).uploads;
    Object.assign(upload, { id, renaming: null, renamed: true });
    if (state === "taken") throw { code: "id-taken" };
    showSending();
  }
  const { outcome, video } = await add(upload, stop.signal, (share) => showProgress(upload, share));
  Object.assign(upload, { outcome: OUTCOMES[outcome], warnings: video.warnings });
  announce("added", { gallery: upload.gallery });
}

function showProgress(upload, share) {
  upload.note.textContent = share < 1 ? `Sending, ${Math.floor(share * 100)}%` : "Indexing";
  if (share < 1) upload.bar.value = share;
  else upload.bar.removeAttribute("value");
}

/** Gives a video that is in the gallery its subtitles, or has it transcribed. A file that fails stops no other. */
async function sendWords(upload) {
  const [said, problems] = [[upload.origin ? upload.outcome : "In the gallery"], []];
  const attempt = async (doing, what, step) => {
    setState(upload, "sending", doing);
    await step().then(
      (result) => said.push(result),
      (problem) => (problems.push(problem), said.push(`${what} failed: ${problem.message}`)),
    );
  };
  for (const file of upload.sidecars) {
    await attempt(`Sending ${file.name}`, file.name, async () => {
      upload.warnings = (await addSidecar(upload, file)).warnings;
      return `took ${file.name}`;
    });
  }
  if (upload.transcribes && upload.origin) {
    await attempt("Transcribing", "transcribing", async () => {
      const { transcribed, silent, problems } = await transcribe(upload);
      if (problems.length) throw new Error(inPageWords(problems[0].error));
      return transcribed ? "transcribed" : silent && "no speech heard";
    });
  }
  const note = [...said, ...(upload.warnings ?? []).map(inPageWords)].filter(Boolean).join("; ");
  if (problems.length) fail(upload, "partial", note, problems.find(mayPass) ?? problems[0]);
  else setState(upload, "done", note);
}

/** Breaking off a request does not undo a commit that has begun, so only the server knows the outcome. */
async function afterCancelling(upload) {
  setState(upload, "sending", "Cancelling");
  try {
    if (!(await hasArrived(upload))) return cancelled(upload);
  } catch (problem) {
    return fail(upload, "failed", `It may have been added: ${problem.message}.`, problem);
  }
  announce("added", { gallery: upload.gallery });
  const note = `${upload.replace ? "Replaced" : "Added"} before it could be cancelled`;
  const takeBack = () =>
    remove(upload.gallery, upload.id)
      .then(() => {
        setState(upload, "cancelled", "Removed");
        announce("removed", { gallery: upload.gallery, video: upload.id });
      })
      .catch((problem) => setState(upload, "partial", `${note}. ${sentence(problem.message)}`, { Remove: takeBack }))
      .finally(advance);
  setState(upload, "done", note, { Remove: takeBack });
}

/** Shows what had failed, or had not ended, when this tab was last left. Its files are gone, so it offers nothing. */
export function restoreUploads() {
  for (const { state, note, ...upload } of JSON.parse(recall("sessionStorage", UNFINISHED) ?? "[]")) {
    if (!uploads.has(upload.key)) setState(withRow(upload), state, note);
  }
  store("sessionStorage", UNFINISHED, null);
  advance();
}

addEventListener("pagehide", () => {
  const troubled = [...inState.failed, ...inState.partial].map((it) => ({ ...it, note: it.note.textContent }));
  const note = "The page was left before this had ended. Add it again.";
  const kept = [...troubled, ...unfinished().map((it) => ({ ...it, state: "failed", note }))].slice(0, MOST_KEPT);
  store("sessionStorage", UNFINISHED, kept.length && JSON.stringify(kept, ["key", "id", "state", "note"]));
});
