// The search form: the source, the edit and the options.

import { server } from "./api.js";
import { $, announce, on, requireJsonObject } from "./dom.js";
import { clipName, clipOf, isPart } from "./format.js";
import { go, here, isSearch } from "./place.js";
import { filePlayer, player } from "./player.js";

export const DEFAULT_TOP = 12;

const FIELDS = ["edit", "start", "end", "filter", "policy", "top"];
const POLICIES = {
  paper: "Every stage, when needed.",
  grounded: "Reranks against the source.",
  fast: "The embedding search alone.",
};

let chosen = {};
let previewUrl;

export function setUpQuery() {
  const options = server.policies.map((name) => new Option(name, name));
  $("policy").replaceChildren(new Option(`default (${server.policy})`, ""), ...options);
  $("top").max = server.limits.top;
  $("top").placeholder = Math.min(DEFAULT_TOP, server.limits.top);
}

export function fillQuery(place) {
  for (const name of FIELDS) $(name).value = place[name];
  showSource(place);
  showOptions();
}

function showSource({ gallery, source = "", file }) {
  const same = gallery === chosen.gallery && source === chosen.source && file === chosen.file;
  chosen = { gallery, source, file };
  if (same) return;
  const clip = clipOf(source);
  const present = Boolean(source || file);
  URL.revokeObjectURL(previewUrl);
  previewUrl = file && URL.createObjectURL(file);
  $("source-picture").replaceChildren(
    ...(file ? [filePlayer(previewUrl, file.name)] : source ? [player(gallery, clip)] : []),
  );
  $("source-name").textContent = $("source-name").title = file?.name ?? clipName(clip);
  $("source-choose").hidden = present;
  $("source-picture").hidden = $("source-line").hidden = !present;
  $("range").hidden = !present || isPart(clip);
  $("edit-label").textContent = present ? "What should be different?" : "Pick a source clip, or describe what to find";
  $("edit").placeholder = present ? "the same, but at night" : "a dog running in the snow";
}

function showOptions() {
  requireJsonObject($("filter"));
  const { filter, policy, top, start, end } = typed();
  const set = [filter && "filtered", policy, top && `top ${top}`, (start || end) && "part of the source"];
  $("options-set").textContent = set.filter(Boolean).join(" · ");
  $("policy-hint").textContent = POLICIES[policy || server.policy] ?? "";
}

const typed = () => Object.fromEntries(FIELDS.map((name) => [name, $(name).value.trim()]));

function changeSource(source) {
  $("start").value = $("end").value = "";
  showSource({ gallery: here().gallery, ...source });
  showOptions();
  $("edit").focus();
}

on("source", ({ source, file, refines }) => {
  // The last edit led to this clip; it does not describe the next step.
  if (refines) $("edit").value = "";
  changeSource({ source, file });
  // A file is sent with each search, so it waits for its edit.
  if (source || typed().edit) $("query").requestSubmit();
});

$("query").onsubmit = (event) => {
  event.preventDefault();
  const place = { ...chosen, ...typed() };
  if (!place.file && !isSearch(place)) $("edit").focus();
  go(place);
};
$("query").addEventListener("invalid", () => ($("options").open = true), true);
$("options").oninput = showOptions;
$("source-choose").onclick = () => $("source-file").click();
$("source-file").onchange = ({ target }) => {
  const [file] = target.files;
  target.value = "";
  if (file) announce("source", { file });
};
$("source-clear").onclick = () => {
  changeSource({});
  const { edit, ...options } = typed();
  if (isSearch(here())) go({ ...chosen, ...options });
  // The edit waits for the next source.
  $("edit").value = edit;
};
