// The search form: the source, the edit and the options.

import { server } from "./api.js";
import { $, announce, on } from "./dom.js";
import { showFilter } from "./filters.js";
import { clipName, clipOf } from "./format.js";
import { go, here, isSearch } from "./place.js";
import { isPhoto, preview } from "./preview.js";

export const DEFAULT_TOP = 12;

const FIELDS = ["edit", "start", "end", "filter", "policy", "top"];
const POLICIES = {
  paper: "Every stage, when needed.",
  grounded: "Reranks against the source.",
  fast: "The embedding search alone.",
};

let chosen = {};
let previewed = [];

export function setUpQuery() {
  const options = server.policies.map((name) => new Option(name, name));
  $("policy").replaceChildren(new Option(`default (${server.policy})`, ""), ...options);
  $("top").max = server.limits.top;
  $("top").placeholder = Math.min(DEFAULT_TOP, server.limits.top);
}

export function fillQuery(place) {
  for (const name of FIELDS) $(name).value = place[name];
  showFilter(place.filter);
  showSource(place);
  showOptions();
}

function showSource({ gallery, source = "", file }) {
  chosen = { gallery, source, file };
  const { start, end } = file ? {} : typed();
  const subject = [gallery, source, file, start, end];
  if (subject.every((part, place) => part === previewed[place])) return;
  previewed = subject;
  const range = (start || end) && { marked: true, start: Number(start), end: Number(end) || undefined };
  const clip = { ...clipOf(source), ...range };
  const present = Boolean(source || file);
  $("source-picture").replaceChildren(...(present ? [preview(gallery, clip, file)] : []));
  $("source-name").textContent = $("source-name").title = file?.name ?? clipName(clip);
  $("source-choose").hidden = present;
  $("source-picture").hidden = $("source-line").hidden = !present;
  $("range").hidden = !present || clip.id !== clip.video || Boolean(file && isPhoto(file));
  $("edit-label").textContent = present ? "What should be different?" : "What are you looking for?";
  $("edit").placeholder = present ? "the same, but at night" : "a dog running in the snow";
}

function showOptions() {
  const { policy, top, start, end } = typed();
  const set = [policy, top && `top ${top}`, (start || end) && "part of the source"];
  $("options-set").textContent = set.filter(Boolean).join(" · ");
  $("policy-hint").textContent = POLICIES[policy || server.policy] ?? "";
}

const typed = () => Object.fromEntries(FIELDS.map((name) => [name, $(name).value.trim()]));

function openOptions(open) {
  $("options").hidden = !open;
  $("options-toggle").ariaExpanded = open;
}

function changeSource({ start = "", end = "", ...source }) {
  [$("start").value, $("end").value] = [start, end];
  showSource({ gallery: here().gallery, ...source });
  showOptions();
  $("edit").focus();
}

on("source", ({ source, file, start, end, refines }) => {
  // The last edit led to this clip; it does not describe the next step.
  if (refines) $("edit").value = "";
  changeSource({ source, file, start, end });
  // A file is sent with each search, so it waits for its edit.
  if (source || typed().edit) $("query").requestSubmit();
});

$("query").onsubmit = (event) => {
  event.preventDefault();
  const place = { ...chosen, ...typed() };
  if (place.file || isSearch(place)) return go(place);
  if (document.activeElement !== $("filter")) $("edit").focus();
  go({ ...place, folder: here().folder, name: here().name });
};
$("query").addEventListener("invalid", () => (openOptions(true), ($("expert").open = true)), true);
// Enter in a key's control applies it, and must not also start a search that has not been typed.
$("keys").onkeydown = (event) => {
  if (event.key !== "Enter" || !event.target.matches("input")) return;
  event.preventDefault();
  event.target.dispatchEvent(new Event("change", { bubbles: true }));
};
$("options-toggle").onclick = () => openOptions($("options").hidden);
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
