// Files dragged over the page. Two targets appear: search with one, or add them all.

import { server } from "./api.js";
import { $, announce } from "./dom.js";
import { addFiles, refuseFiles, targetGallery } from "./uploads.js";

const overlay = $("drop");
const hasFiles = (event) => event.dataTransfer.types.includes("Files");

// Browsers know no type for some videos, so only what is plainly something else is left out.
const mayBeVideo = ({ type }) => !/^(text|audio|image(?!\/gif))\/|json|xml|pdf|zip|subrip/.test(type);

/** Each video in a folder, with its path there as its id, as `covrage index` names it. */
async function* walk(folder, prefix = "") {
  const reader = folder.createReader();
  const read = () => new Promise((resolve, reject) => reader.readEntries(resolve, reject));
  for (let entries = await read(); entries.length; entries = await read()) {
    for (const entry of entries.filter(({ name }) => !name.startsWith("."))) {
      if (entry.isDirectory) yield* walk(entry, `${prefix}${entry.name}/`);
      else {
        const file = await new Promise((resolve, reject) => entry.file(resolve, reject));
        if (mayBeVideo(file)) yield { id: prefix + entry.name, file };
      }
    }
  }
}

async function dropped({ items }) {
  // The items are gone after the first await.
  const taken = [...items]
    .filter(({ kind }) => kind === "file")
    .map((item) => [item.webkitGetAsEntry(), item.getAsFile()]);
  const files = [];
  for (const [entry, file] of taken) {
    if (!entry?.isDirectory) files.push({ id: file.name, file });
    else for await (const found of walk(entry)) files.push(found);
  }
  return files;
}

addEventListener("dragenter", (event) => {
  if (!hasFiles(event) || document.body.classList.contains("locked") || document.querySelector("dialog[open]")) return;
  $("drop-source").hidden = $("query").hidden;
  $("drop-add").hidden = server.scope !== "write";
  $("drop-add-title").textContent = `Add to ${targetGallery()}`;
  overlay.hidden = $("drop-source").hidden && $("drop-add").hidden;
});
addEventListener("dragover", (event) => {
  if (!hasFiles(event)) return;
  // Otherwise the browser leaves the page to play the file.
  event.preventDefault();
  for (const target of overlay.children) target.classList.toggle("over", target.contains(event.target));
});
addEventListener("drop", (event) => {
  if (hasFiles(event)) event.preventDefault();
  overlay.hidden = true;
});
overlay.ondragleave = ({ relatedTarget }) => (overlay.hidden = !overlay.contains(relatedTarget));
// No pointer event comes during a drag, so one means that it ended unseen.
overlay.onpointermove = () => (overlay.hidden = true);
$("drop-source").ondrop = ({ dataTransfer }) => announce("source", { file: dataTransfer.files[0] });
$("drop-add").ondrop = ({ dataTransfer }) =>
  dropped(dataTransfer).then(addFiles, () => refuseFiles("The browser could not read all of it. Choose the files."));
