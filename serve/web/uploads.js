// Adds videos: a queue, with each file's progress and outcome.

import { add } from "./api.js";
import { $, announce, button, element, requireJsonObject, text } from "./dom.js";
import { sentence } from "./format.js";
import { mayPass } from "./notice.js";
import { here } from "./place.js";

// A browser has six connections to a server, and pictures and searches need some.
const AT_ONCE = 2;
const OUTCOMES = { added: "Added", replaced: "Replaced", updated: "Metadata updated", unchanged: "Already there" };
const TALLIES = { done: "done", failed: "failed", cancelled: "cancelled", sending: "in progress", waiting: "waiting" };

let uploads = [];
const inState = (state) => uploads.filter((upload) => upload.state === state);
const busy = () => inState("sending").length + inState("waiting").length > 0;

/** Where dropped files would go. */
export const targetGallery = () => (!$("adding").hidden && $("add-gallery").value) || here().gallery || "default";

function showPanel(open) {
  $("adding").hidden = !open;
  $("add").ariaExpanded = open;
}

export function openAdding() {
  $("add-gallery").value = targetGallery();
  showPanel(true);
  $("add-form").querySelector("button").focus();
}

export function closeAdding() {
  showPanel(false);
  $("add").focus();
  $("add-metadata").value = "";
  if (busy()) return;
  uploads = [];
  $("uploads").replaceChildren();
  $("upload-status").textContent = "";
}

export function refuseFiles(reason) {
  openAdding();
  $("upload-status").textContent = reason;
}

/** Each of `files` has an `id` and a `file`. */
export function addFiles(files) {
  if (!files.length) return refuseFiles("That folder holds no videos. Drop another, or choose files.");
  openAdding();
  requireJsonObject($("add-metadata"));
  if (!$("add-form").reportValidity()) return;
  const batch = { gallery: $("add-gallery").value, metadata: $("add-metadata").value.trim() };
  for (const file of files) {
    const upload = { ...batch, ...file, note: element("span", "note"), actions: element("span", "actions") };
    upload.bar = Object.assign(element("progress"), { ariaLabel: `Progress of ${file.id}` });
    upload.row = element("li", "", text("span", "name", file.id), upload.note, upload.bar, upload.actions);
    uploads.push(upload);
    $("uploads").append(upload.row);
    enqueue(upload);
  }
  advance();
}

function enqueue(upload) {
  setState(upload, "waiting", "Waiting", { Cancel: () => setState(upload, "cancelled", "Cancelled") });
}

function setState(upload, state, note, actions = {}) {
  const focused = upload.actions.contains(document.activeElement);
  upload.state = upload.row.className = state;
  upload.note.textContent = note;
  upload.bar.hidden = state !== "sending";
  const buttons = Object.entries(actions).map(([label, act]) =>
    Object.assign(
      button(label, () => (act(), advance()), "plain"),
      { ariaLabel: `${label}: ${upload.id}` },
    ),
  );
  upload.actions.replaceChildren(...buttons);
  if (focused) (buttons[0] ?? $("adding-close")).focus();
}

function advance() {
  for (const upload of inState("waiting").slice(0, AT_ONCE - inState("sending").length)) send(upload).then(advance);
  const tallies = Object.entries(TALLIES).map(
    ([state, word]) => inState(state).length && `${inState(state).length} ${word}`,
  );
  $("upload-status").textContent = tallies.filter(Boolean).join(", ");
  const ended = uploads.length - inState("sending").length - inState("waiting").length;
  Object.assign($("upload-progress"), { hidden: !busy() || uploads.length < 2, max: uploads.length, value: ended });
}

async function send(upload) {
  const stop = new AbortController();
  setState(upload, "sending", "Sending", { Cancel: () => stop.abort() });
  upload.bar.value = 0;
  try {
    const { outcome, video } = await add(upload, stop.signal, (share) => showProgress(upload, share));
    setState(upload, "done", [OUTCOMES[outcome], ...video.warnings].join("; "));
    announce("added", { gallery: upload.gallery });
  } catch (problem) {
    if (stop.signal.aborted) return setState(upload, "cancelled", "Cancelled");
    setState(upload, "failed", ...complaint(upload, problem));
    showPanel(true);
  }
}

function showProgress(upload, share) {
  upload.note.textContent = share < 1 ? `Sending, ${Math.floor(share * 100)}%` : "Indexing";
  if (share < 1) upload.bar.value = share;
  else upload.bar.removeAttribute("value");
}

/** What went wrong, and the buttons that may help. */
function complaint(upload, problem) {
  // The other conflict, a gallery made with other models, is not cured by replacing.
  if (problem.code === "id-taken") {
    return ["Another video has this name.", { Replace: () => enqueue(Object.assign(upload, { replace: true })) }];
  }
  return [sentence(problem.message), mayPass(problem) ? { "Try again": () => enqueue(upload) } : {}];
}

$("add").onclick = () => ($("adding").hidden ? openAdding() : closeAdding());
$("adding-close").onclick = closeAdding;
$("add-metadata").oninput = ({ target }) => requireJsonObject(target);
$("add-form").onsubmit = (event) => {
  event.preventDefault();
  $("add-files").click();
};
$("add-files").onchange = ({ target }) => {
  addFiles([...target.files].map((file) => ({ id: file.name, file })));
  target.value = "";
};
addEventListener("beforeunload", (event) => busy() && event.preventDefault());
