// The clips that the user has picked, in order and with their trims. They live in the browser's storage.

import { announce } from "../dom.js";
import { recall, store } from "../storage.js";

const STORED = "covrage-picks";

const isPick = (pick) =>
  ["gallery", "id", "video"].every((name) => typeof pick?.[name] === "string") && Number.isFinite(pick.start);

function stored() {
  try {
    return JSON.parse(recall("localStorage", STORED)).filter(isPick);
  } catch {
    // Nothing is stored, or it is not a list of picks.
    return [];
  }
}

/** Each is a clip with its `gallery`. */
export let picks = stored();

export function setPicks(changed) {
  picks = changed;
  store("localStorage", STORED, picks.length ? JSON.stringify(picks) : "");
  announce("picked");
}

/** The pick of this clip that shares footage with its range. Other ranges of the clip are picks of their own. */
export function pickAt(gallery, { id, start, end }) {
  const overlaps = (pick) => pick.start < (end ?? Infinity) && start < (pick.end ?? Infinity);
  const ofClip = picks.filter((pick) => pick.gallery === gallery && pick.id === id);
  return ofClip.find((pick) => pick.start === start && pick.end === end) ?? ofClip.find(overlaps);
}

/** Adds the clip at the end, or in the place of the pick `instead`. */
export function addPick(gallery, { id, video, start, end, marked }, instead) {
  const pick = { gallery, id, video, start, end, marked };
  setPicks(picks.includes(instead) ? picks.map((other) => (other === instead ? pick : other)) : [...picks, pick]);
  return pick;
}

export const dropPick = (pick) => setPicks(picks.filter((other) => other !== pick));

// Another tab has changed them.
addEventListener("storage", ({ key }) => {
  if (key !== STORED && key !== null) return;
  picks = stored();
  announce("picked");
});
