// The tray of picks: their order, and their way out as clips or as a timeline.

import { timeline } from "../api.js";
import { $, button, element, icon, on, text } from "../dom.js";
import { clipName, clipOf, clock, count, exactClock, isStill, sentence } from "../format.js";
import { notice } from "../notice.js";
import { here } from "../place.js";
import { patiently, saveClip, saveFile } from "../player/saving.js";
import { partOf } from "../player/trims.js";
import { poster } from "../poster.js";
import { recall, store } from "../storage.js";
import { watch } from "../viewer.js";
import { dropPick, picks, setPicks } from "./picks.js";

const SETTINGS = ["timeline-format", "media-folder"];

const [dialog, list] = [$("tray"), $("picks")];
let saving = null;
// What "Clear" took away, until the tray closes.
let cleared = [];

function draw() {
  $("tray-open").hidden = !picks.length && !dialog.open;
  $("tray-count").textContent = picks.length;
  if (!dialog.open) return;
  const seconds = picks.reduce((sum, { start, end = start }) => sum + end - start, 0);
  $("tray-total").textContent = picks.length ? `${count(picks.length, "clip")}, ${clock(seconds)}` : "None";
  Object.assign($("tray-clear"), {
    hidden: !picks.length && !cleared.length,
    textContent: picks.length ? "Clear" : "Undo",
  });
  $("tray-foot").hidden = !picks.length;
  list.replaceChildren(...picks.map(row));
}

function focusOn(place, selector) {
  const item = list.children[place] ?? list.lastElementChild;
  (item?.querySelector(selector) ?? $("tray-title")).focus();
}

function row(pick, place) {
  const control = (name, label, act, possible = true) => {
    const made = button("", () => possible && act(), `plain icon ${name}`);
    made.append(icon(name));
    return Object.assign(made, { ariaLabel: `${label}: ${clipName(pick)}`, title: label, ariaDisabled: !possible });
  };
  const move = (name, label, to) => {
    const act = () => (setPicks(picks.toSpliced(place, 1).toSpliced(to, 0, pick)), focusOn(to, `.${name}`));
    return control(name, label, act, to in picks);
  };
  const reel = { gallery: pick.gallery, clips: () => [pick], pick, refocus: () => focusOn(place, ".poster") };
  const times = isStill(pick) ? "Photo" : pick.end && `${exactClock(pick.start)} to ${exactClock(pick.end)}`;
  const facts = [times, pick.gallery !== here().gallery && `in ${pick.gallery}`].filter(Boolean).join(", ");
  return element(
    "li",
    "",
    poster(pick.gallery, pick, () => watch(reel, pick)),
    element(
      "div",
      "",
      Object.assign(text("strong", "name", pick.video), { title: pick.video }),
      text("small", "", facts),
    ),
    move("up", "Move up", place - 1),
    move("below", "Move down", place + 1),
    control("close", "Take out", () => (dropPick(pick), focusOn(place, ".close"))),
  );
}

function report(status, failures = [], warnings = []) {
  $("tray-status").textContent = status;
  $("tray-notice").replaceChildren(
    ...(failures.length ? [notice("error", "Not saved", failures)] : []),
    ...(warnings.length ? [notice("warning", "Check these", warnings)] : []),
  );
}

async function saveClips() {
  if (saving) return saving.abort();
  const { signal } = (saving = new AbortController());
  const [chosen, failures, lacks] = [picks, [], []];
  let saved = 0;
  $("save-clips").lastChild.textContent = "Stop";
  for (const [place, pick] of chosen.entries()) {
    report(`Cutting ${place + 1} of ${chosen.length}…`);
    // The numbers keep the tray's order in a folder.
    const prefix = `${String(place + 1).padStart(Math.max(String(chosen.length).length, 2), "0")}_`;
    try {
      const { warnings } = await saveClip(pick.gallery, pick, { prefix, signal });
      lacks.push(...warnings.map((warning) => `${clipName(pick)}: ${sentence(warning)}`));
      saved += 1;
    } catch (problem) {
      if (signal.aborted) break;
      failures.push(`${clipName(pick)}: ${sentence(problem.message)}`);
    }
  }
  saving = null;
  $("save-clips").lastChild.textContent = "Download clips";
  const hint = saved > 1 ? " Your browser may ask to allow several files." : "";
  report(`Downloaded ${saved} of ${count(chosen.length, "clip")}.${hint}`, failures, lacks);
}

async function saveTimeline(event) {
  event.preventDefault();
  const asked = {
    picks: picks.map((pick) => ({ gallery: pick.gallery, ...partOf(pick) })),
    format: $("timeline-format").value,
    name: "picks",
    media_folder: $("media-folder").value.trim(),
  };
  report("Writing the timeline…");
  try {
    const { file_name: name, text: contents, failed, warnings } = await patiently(() => timeline(asked));
    if (contents) saveFile(name, new Blob([contents]));
    const failures = failed.map(({ id, error }) => `${clipName(clipOf(id))}: ${sentence(error)}`);
    report(contents ? `Downloaded ${name}` : "", failures, warnings.map(sentence));
  } catch (problem) {
    report("", [sentence(problem.message)]);
  }
}

for (const name of SETTINGS) {
  $(name).value = recall("localStorage", `covrage-${name}`) ?? $(name).value;
  $(name).onchange = () => store("localStorage", `covrage-${name}`, $(name).value);
}
$("tray-open").onclick = () => (dialog.showModal(), draw());
$("tray-clear").onclick = () => {
  const kept = picks.length ? [] : cleared;
  cleared = picks;
  report("");
  setPicks(kept);
};
$("save-clips").onclick = saveClips;
$("timeline-form").onsubmit = saveTimeline;
dialog.onclose = () => {
  cleared = [];
  draw();
};
on("picked", draw);

/** Until the page has started, a pick could not be played or saved. */
export const offerTray = draw;
