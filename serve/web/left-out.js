// Lists the dropped files that are not added, by reason.

import { $, button, element, text } from "./dom.js";
import { count } from "./format.js";

const FIRST_NAMES = 100;
// Each has a noun, why the files were left out, and the label of the button that adds them after all.
const REASONS = {
  unreadable: ["item", "the browser could not read them"],
  photo: ["photo", "photos in folders are taken only if you ask", "Add the photos"],
  subtitles: ["subtitle file", "no video, or more than one, has the same name"],
  other: ["file", "not named like videos, or a camera’s small copies", "Add anyway"],
  hidden: ["file", "hidden, or in a system’s folder such as its recycle bin"],
};

const rows = new Map();

/** `add` takes the files, as a map from their paths. */
export function showLeftOut(drop, leftOut, add) {
  const paths = { ...leftOut, unreadable: drop.unreadable };
  const keyOf = (reason) => JSON.stringify([drop.choices.gallery, drop.folder, reason]);
  // A folder that is dropped again replaces what was said of it.
  if (drop.folder && !drop.takeAll) for (const reason in REASONS) rows.get(keyOf(reason))?.remove();
  if (!drop.files.size && !drop.unreadable?.length) show(keyOf("other"), text("li", "", `“${drop.folder}” is empty.`));
  for (const reason in REASONS) if (paths[reason]?.length) show(keyOf(reason), row(drop, reason, paths[reason], add));
}

export function clearLeftOut() {
  rows.clear();
  $("left-out").replaceChildren();
}

function show(key, item) {
  rows.set(key, item);
  $("left-out").append(item);
}

function row(drop, reason, paths, add) {
  const [noun, why, label] = REASONS[reason];
  const rest = paths.length > FIRST_NAMES ? [`And ${count(paths.length - FIRST_NAMES, "other")}.`] : [];
  const names = element("ul", "", ...[...paths.slice(0, FIRST_NAMES), ...rest].map((path) => text("li", "", path)));
  const summary = text(
    "summary",
    "",
    `${count(paths.length, noun)}${drop.folder && ` in “${drop.folder}”`} left out: ${why}`,
  );
  const addThem = () => (item.remove(), add(new Map(paths.map((path) => [path, drop.files.get(path)]))));
  const item = element("li", "", element("details", "", summary, names), label && button(label, addThem, "plain"));
  return item;
}
