// The Add panel. It takes dropped and chosen files, asks the server which to add and as what, and queues those.

import { plan } from "./changes.js";
import { $, on, requireJsonObject, text } from "./dom.js";
import { count, sentence } from "./format.js";
import { homeGallery, keyCovers, keyGalleries } from "./galleries.js";
import { clearLeftOut, showLeftOut } from "./left-out.js";
import { notice } from "./notice.js";
import { here } from "./place.js";
import { modelFailure, prepare } from "./profile.js";
import { clearUploads, enqueueAll, isUploading, queuedIds } from "./uploads.js";

// A drop has its `folder`'s name, or "" for files that were named themselves, and `files`, a map from paths to files.
// It gets its `choices` from the form once that is valid, and waits here until it is queued.
let drops = [];
let isPlanning = false;
let onScreen;

const galleryOnScreen = () => (here().gallery && keyCovers(here().gallery) ? here().gallery : homeGallery());

/** Where dropped files would go. */
export const targetGallery = () => (!$("adding").hidden && $("add-gallery").value) || galleryOnScreen();

function showPanel(open) {
  if (open && $("adding").hidden) $("add-gallery").value = onScreen = galleryOnScreen();
  $("adding").hidden = !open;
  $("add").ariaExpanded = open;
}

export function openAdding() {
  showPanel(true);
  $("add-gallery").value = targetGallery();
  $("add-form").querySelector("button").focus();
}

export function closeAdding({ keepsOutcomes = false } = {}) {
  showPanel(false);
  $("add").focus();
  $("add-metadata").value = "";
  if (keepsOutcomes || isPlanning || isUploading()) return;
  discard();
  clearUploads();
  clearLeftOut();
}

/** What the form says, or null after pointing at what is wrong with it. */
export function choices() {
  checkFields();
  if (!$("add-form").reportValidity()) return null;
  const [photos, transcribes] = [$("add-photos").checked, $("add-transcribe").checked];
  return { gallery: $("add-gallery").value, metadata: $("add-metadata").value.trim(), photos, transcribes };
}

function checkFields() {
  const field = $("add-gallery");
  field.setCustomValidity(!field.value || keyCovers(field.value) ? "" : `Your key is only for ${keyGalleries()}.`);
  requireJsonObject($("add-metadata"));
}

export function addDrops(dropped) {
  openAdding();
  drops.push(...dropped);
  resume();
}

const say = (...notes) => $("add-notice").replaceChildren(...notes);
const waitingFiles = () => drops.reduce((sum, drop) => sum + drop.files.size, 0);

function discard() {
  drops = [];
  say();
}

const DISCARD = { Discard: () => (discard(), $("adding-close").focus()) };

async function resume() {
  const chosen = choices();
  for (const drop of drops) drop.choices ??= chosen;
  if (isPlanning) return;
  isPlanning = true;
  try {
    while (drops[0]?.choices) {
      say(text("p", "quiet", `Preparing to add ${count(waitingFiles(), "file")}…`));
      await queue(drops[0]);
      drops.shift();
    }
    say(...(drops.length ? [askForFields()] : []));
  } catch (problem) {
    showPanel(true);
    say(refusal(drops[0], problem));
  } finally {
    isPlanning = false;
  }
}

function askForFields() {
  const field = $("add-form").querySelector(":invalid");
  const cause = field?.validity.patternMismatch ? `A gallery’s name takes ${field.title.toLowerCase()}.` : "";
  const lines = [cause || field?.validationMessage];
  return notice("warning", `${count(waitingFiles(), "file")} waiting`, lines, { "Add now": resume, ...DISCARD });
}

function refusal({ choices: { gallery } }, problem) {
  if (problem.ofModel) return modelFailure(gallery, problem, resume, DISCARD);
  // The form may be what was wrong.
  const retry = () => (drops.forEach((drop) => (drop.choices = null)), resume());
  const title = `${count(waitingFiles(), "file")} not added yet`;
  return notice("error", title, [sentence(problem.message)], { "Try again": retry, ...DISCARD });
}

async function queue(drop) {
  const { gallery, photos } = drop.choices;
  const options = { photos, take_all: Boolean(drop.takeAll), queued: queuedIds(gallery) };
  const { uploads, left_out } = await plan(gallery, drop, options);
  if (uploads.some(({ state }) => state !== "stored")) await prepare(gallery);
  enqueueAll(drop, uploads);
  showLeftOut(drop, left_out, (files) => addDrops([{ ...drop, files, unreadable: [], takeAll: true }]));
}

function chosenFolder(files) {
  const [folder] = files[0].webkitRelativePath.split("/");
  return { folder, files: new Map(files.map((file) => [file.webkitRelativePath.slice(folder.length + 1), file])) };
}

for (const [input, asDrop] of [
  [$("add-files"), (files) => ({ folder: "", files: new Map(files.map((file) => [file.name, file])) })],
  [$("add-folder"), chosenFolder],
]) {
  input.onchange = () => {
    if (input.files.length) addDrops([asDrop([...input.files])]);
    input.value = "";
  };
}
$("add").onclick = () => ($("adding").hidden ? openAdding() : closeAdding());
$("adding-close").onclick = () => closeAdding();
$("add-form").oninput = checkFields;
$("add-form").onsubmit = (event) => {
  event.preventDefault();
  if (drops.length && !isPlanning) resume();
  else $("add-files").click();
};
$("add-folder-choose").onclick = () => choices() && $("add-folder").click();
on("moved", () => {
  if ($("adding").hidden || onScreen === galleryOnScreen()) return;
  $("add-gallery").value = onScreen = galleryOnScreen();
  checkFields();
});
on("troubled", () => showPanel(true));
addEventListener("beforeunload", (event) => (isPlanning || isUploading()) && event.preventDefault());
