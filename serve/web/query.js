// The search form: the source, the edit and the options.

import { server } from "./api.js";
import { $, announce, on } from "./dom.js";
import { showFilter } from "./filters.js";
import { clipName, clipOf } from "./format.js";
import { go, here, isSearch } from "./place.js";
import { isPhoto, preview } from "./preview.js";
import { showExamples } from "./refining.js";

export const DEFAULT_TOP = 12;

const FIELDS = ["edit", "said", "start", "end", "filter", "policy", "top"];
const POLICIES = {
  paper: "Every stage, when needed.",
  grounded: "Reranks against the source.",
  fast: "The embedding search alone.",
};

// The `source_weight` that is the profile's own balance.
const BALANCE = 0.5;
const NO_EXAMPLES = { like: [], unlike: [] };

let chosen = {};
let examples = NO_EXAMPLES;
let previewed = [];

export function setUpQuery() {
  const options = server.policies.map((name) => new Option(name, name));
  $("policy").replaceChildren(new Option(`default (${server.policy})`, ""), ...options);
  $("top").max = server.limits.top;
  $("top").placeholder = Math.min(DEFAULT_TOP, server.limits.top);
}

export function fillQuery(place) {
  for (const name of FIELDS) $(name).value = place[name];
  examples = { like: place.like, unlike: place.unlike };
  // The source is on the left of the form, and so it is on the slider.
  $("lean").value = 1 - Number(place.source_weight || BALANCE);
  $("leaning").hidden = !(place.edit && (place.source || place.file));
  if (place.said) openSaid(true);
  showExamples(place);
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
  const reversed = end !== "" && Number(end) <= Number(start);
  $("range-error").textContent = reversed ? "“Source to” must come after “Source from”." : "";
  $("end").setCustomValidity($("range-error").textContent);
  const share = Math.round(100 * weight());
  $("lean").ariaValueText = weight() === BALANCE ? "Balanced" : `Source ${share}%, edit ${100 - share}%`;
  const set = [policy, top && `top ${top}`, (start || end) && "part of the source"];
  $("options-set").textContent = set.filter(Boolean).join(" · ");
  $("policy-hint").textContent = POLICIES[policy || server.policy] ?? "";
}

const typed = () => Object.fromEntries(FIELDS.map((name) => [name, $(name).value.trim()]));

const weight = () => Number((1 - $("lean").value).toFixed(2));

/** The search that the form holds. */
function asked(changes) {
  const place = { ...chosen, ...examples, ...typed(), cards: here().cards, ...changes };
  const leans = place.edit && (place.source || place.file) && weight() !== BALANCE;
  return isSearch(place) ? { ...place, source_weight: leans ? String(weight()) : "" } : { ...place, unlike: [] };
}

/** Brings results that are on screen into line with the whole form, and not just with the part that changed. */
function refine(changes, replace = false) {
  if (isSearch(here()) && $("query").reportValidity()) go(asked(changes), { replace, scroll: false });
}

function openSaid(open) {
  $("said-field").hidden = !open;
  $("said-toggle").ariaExpanded = open;
}

/** Shows the fields for a part of the source. */
export function askForRange() {
  openOptions(true);
  $("expert").open = true;
  $("start").focus();
}

function openOptions(open) {
  $("options").hidden = !open;
  $("options-toggle").ariaExpanded = open;
}

function changeSource({ gallery = here().gallery, start = "", end = "", ...source }) {
  [$("start").value, $("end").value] = [start, end];
  // They steered the search from the last source.
  [examples, $("lean").value] = [NO_EXAMPLES, BALANCE];
  showSource({ gallery, ...source });
  showOptions();
  $("edit").focus();
}

on("source", ({ refines, ...source }) => {
  // The last edit led to this clip; it does not describe the next step.
  if (refines) $("edit").value = $("said").value = "";
  changeSource(source);
  // A file is sent with each search, so it waits for its edit, unless that would leave another source's results.
  if (!source.file || typed().edit || isSearch(here())) $("query").requestSubmit();
});
on("refined", (changes) => refine(changes));

$("query").onsubmit = (event) => {
  event.preventDefault();
  const place = asked();
  if (isSearch(place)) return go(place);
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
$("options").oninput = $("lean").oninput = showOptions;
// A range is half typed while its other end is still to be changed, so that gets no complaint yet.
for (const name of ["start", "end"]) $(name).onchange = () => $("end").validity.valid && refine();
$("policy").onchange = $("top").onchange = () => refine();
// Each key press on the slider is a change, and they share one step of the history.
$("lean").onchange = () => refine({}, Boolean(here().source_weight));
$("said-toggle").onclick = () => {
  openSaid($("said-field").hidden);
  if (!$("said-field").hidden) return $("said").focus();
  $("said").value = "";
  if (here().said) refine();
};
$("source-choose").onclick = () => $("source-file").click();
$("source-file").onchange = ({ target }) => {
  const [file] = target.files;
  target.value = "";
  if (file) announce("source", { file });
};
$("source-clear").onclick = () => {
  changeSource({});
  const { edit, said, ...options } = typed();
  if (isSearch(here())) go({ ...chosen, ...options });
  // The words wait for the next source.
  [$("edit").value, $("said").value] = [edit, said];
};
