// Files dragged over the page. Two targets appear: search with one, or add them all.

import { addDrops, targetGallery } from "./adding.js";
import { server } from "./api.js";
import { $, announce } from "./dom.js";

const overlay = $("drop");
const hasFiles = (event) => event.dataTransfer.types.includes("Files");

/** Notes every file under a folder. The server says which to take. */
async function walk(entry, path, drop) {
  try {
    if (!entry.isDirectory) return drop.files.set(path, await new Promise((...ends) => entry.file(...ends)));
    const reader = entry.createReader();
    const read = () => new Promise((...ends) => reader.readEntries(...ends));
    for (let entries = await read(); entries.length; entries = await read()) {
      await Promise.all(entries.map((inner) => walk(inner, path ? `${path}/${inner.name}` : inner.name, drop)));
    }
  } catch {
    drop.unreadable.push(path || entry.name);
  }
}

/** A drop for each folder, and one for the other files. Files of one name, from different places, cannot share one. */
async function dropsOf({ items }) {
  // The items are gone after the first await.
  const taken = [...items]
    .filter(({ kind }) => kind === "file")
    .map((item) => [item.webkitGetAsEntry(), item.getAsFile()]);
  const drops = [];
  const begin = (folder) => drops[drops.push({ folder, files: new Map(), unreadable: [] }) - 1];
  for (const [entry, file] of taken) {
    if (entry?.isDirectory) await walk(entry, "", begin(entry.name || "drive"));
    else (drops.find(({ folder, files }) => !folder && !files.has(file.name)) ?? begin("")).files.set(file.name, file);
  }
  return drops;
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
$("drop-add").ondrop = ({ dataTransfer }) => dropsOf(dataTransfer).then(addDrops);
