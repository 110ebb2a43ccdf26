// Where the user is: the gallery and the search. It lives in the URL, so links, reloads and the back button work.

import { announce } from "./dom.js";

const QUERY = ["source", "upload", "edit", "said", "start", "end", "source_weight", "filter", "policy", "top"];
const FIELDS = ["gallery", ...QUERY, "shown", "cards", "folder", "name"];
const LISTS = ["like", "unlike"];

// A history entry's state has a `visit`, which stands for one place, and a `depth`, which counts the open dialogs.
// Each dialog gets an entry, so that Back closes it.
let visit, address;
let dialogs = [];
// While the history is going back for a closed dialog, this holds the moves that wait for it.
let waiting = null;

// A URL cannot hold a file. It holds the name, as `upload`, and this map has the file of each visit.
const files = new Map();

export function here() {
  const query = new URLSearchParams(address);
  const fields = FIELDS.map((name) => [name, query.get(name) ?? ""]);
  const lists = LISTS.map((name) => [name, [...new Set(query.getAll(name))].filter(Boolean)]);
  return { ...Object.fromEntries([...fields, ...lists]), file: files.get(visit) };
}

const isVisual = (place) => Boolean(place.source || place.upload || place.file || place.edit || place.like?.length);
export const isSearch = (place) => isVisual(place) || Boolean(place.said);
/** A search for spoken words alone, which no model scores. */
export const isSpoken = (place) => Boolean(place.said) && !isVisual(place);

const depth = () => history.state?.depth ?? 0;
const write = (method, depth) => history[method]({ visit, depth }, "", address || location.pathname);

/** Changes the URL, and tells nobody. */
export function remember(place, { replace = false } = {}) {
  const fields = { ...place, upload: place.file?.name ?? place.upload };
  const pairs = [...FIELDS, ...LISTS].flatMap((name) => [fields[name] || []].flat().map((value) => [name, value]));
  const next = `?${new URLSearchParams(pairs)}`;
  const stays = replace || (next === address && place.file === files.get(visit));
  [visit, address] = [stays ? visit : Math.random(), next];
  files.set(visit, place.file);
  write(stays ? "replaceState" : "pushState", depth());
}

export function go(place, { replace = false, scroll = true } = {}) {
  withoutDialogs(() => {
    remember(place, { replace });
    announce("moved");
    if (scroll) scrollTo(0, 0);
  });
}

/** Changes some fields. The page stays where it is scrolled to, and a search that is being typed stays too. */
export function amend(fields, options) {
  withoutDialogs(() => {
    remember({ ...here(), ...fields }, options);
    announce("moved", { amended: true });
  });
}

function withoutDialogs(move) {
  for (const dialog of dialogs.toReversed()) dialog.close();
  followDialogs();
  if (waiting) waiting.push(move);
  else move();
}

/** Gives the history one entry for each open dialog. */
function followDialogs() {
  dialogs = [...new Set([...dialogs, ...document.querySelectorAll("dialog")])].filter(({ open }) => open);
  if (waiting) return;
  while (depth() < dialogs.length) write("pushState", depth() + 1);
  if (depth() === dialogs.length) return;
  waiting = [];
  history.go(dialogs.length - depth());
}

function arrive() {
  [visit, address] = [history.state?.visit ?? Math.random(), location.search];
  write("replaceState", depth());
}

addEventListener("popstate", () => {
  const moved = history.state?.visit !== visit;
  if (!waiting) for (const dialog of dialogs.slice(moved ? 0 : depth()).toReversed()) dialog.close();
  if (moved) {
    arrive();
    announce("moved");
  } else {
    // The URL may have changed while the dialog was open.
    write("replaceState", depth());
  }
  waiting ??= [];
  // The browser restores the scroll position after this event.
  setTimeout(() => {
    const moves = waiting ?? [];
    waiting = null;
    if (!moved) document.activeElement.closest(".card")?.scrollIntoView({ block: "nearest" });
    followDialogs();
    moves.forEach(withoutDialogs);
  });
});
new MutationObserver(followDialogs).observe(document.body, { subtree: true, attributeFilter: ["open"] });
arrive();
followDialogs();
