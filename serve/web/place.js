// Where the user is: the gallery and the search. It lives in the URL, so links, reloads and the back button work.

import { announce } from "./dom.js";

const FIELDS = ["gallery", "source", "upload", "edit", "start", "end", "filter", "policy", "top", "folder", "name"];

// A URL cannot hold a file. It holds the name, as `upload`, and the history entry holds a key to this map.
const files = new Map();

export function here() {
  const query = new URLSearchParams(location.search);
  const place = Object.fromEntries(FIELDS.map((name) => [name, query.get(name) ?? ""]));
  return { ...place, file: files.get(history.state) };
}

export const isSearch = (place) => Boolean(place.source || place.upload || place.edit);

export function remember(place, { replace = false } = {}) {
  const fields = { ...place, upload: place.file?.name ?? place.upload };
  const url = `?${new URLSearchParams(FIELDS.filter((name) => fields[name]).map((name) => [name, fields[name]]))}`;
  const repeats = new URL(url, location).search === location.search && place.file === here().file;
  const fileKey = place.file && Math.random();
  if (fileKey) files.set(fileKey, place.file);
  history[replace || repeats ? "replaceState" : "pushState"](fileKey, "", url);
}

export function go(place) {
  remember(place);
  announce("moved");
  scrollTo(0, 0);
}

/** Changes some fields. The page stays where it is scrolled to, and a search that is being typed stays too. */
export function amend(fields, options) {
  remember({ ...here(), ...fields }, options);
  announce("moved", { amended: true });
}

addEventListener("popstate", () => announce("moved"));
