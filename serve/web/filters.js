// The filter, three ways: controls made from the gallery's keys, chips for what is set, and its JSON.

import { conditionsOf, inWords, withCondition } from "./conditions.js";
import { control } from "./controls.js";
import { $, announce, button, element, icon, on, requireJsonObject, text } from "./dom.js";
import { count } from "./format.js";
import { keysOf } from "./keys.js";
import { amend, here, isSearch } from "./place.js";

const FIRST_KEYS = 10;

const json = $("filter");
let controls = new Map();
let drawn, drawnFor;
let showsAll = false;

export function showFilter(filter) {
  json.value = filter;
  // New keys come as videos are added, and wait while a control is in use.
  const inUse = drawnFor === here().gallery && $("keys").contains(document.activeElement);
  if (drawn !== keysOf(here().gallery) && !inUse) makeControls();
  draw();
}

function makeControls() {
  drawnFor = here().gallery;
  drawn = keysOf(drawnFor);
  const { keys = [], complete } = drawn ?? {};
  // A built-in key that is the same for every video narrows nothing.
  const varies = ({ values, min, max }) => values.length > 1 || min !== max;
  const offered = [
    ...keys.filter(({ key }) => key[0] !== "$"),
    ...keys.filter((one) => one.key[0] === "$" && varies(one)),
  ];
  const change = (key) => (condition) => apply(withCondition(json.value, key, condition));
  controls = new Map(offered.map((one) => [one.key, control(one, complete, change(one.key))]));
  $("keys").replaceChildren(...[...controls.values()].map(({ field }) => field));
  const none = "These videos have no metadata to filter by.";
  $("keys-note").textContent = !drawn
    ? ""
    : !complete
      ? "These keys and values are from part of the gallery."
      : offered.length
        ? ""
        : none;
}

function draw() {
  requireJsonObject(json);
  const conditions = conditionsOf(json.value) ?? new Map();
  [...controls].forEach(([key, { field, show }], place) => {
    show(conditions.get(key));
    field.hidden = !showsAll && place >= FIRST_KEYS && !conditions.has(key);
  });
  const hidden = $("keys").querySelectorAll("[hidden]").length;
  Object.assign($("more-keys"), { hidden: !hidden, textContent: `Show ${count(hidden, "more key")}` });
  const applied = conditionsOf(here().filter) ?? new Map([["Filter", here().filter]]);
  $("chips").replaceChildren(...[...applied].map(chip));
}

function chip([key, condition]) {
  const words = inWords(key, condition);
  const remove = button("", () => ($("options-toggle").focus(), apply(withCondition(here().filter, key))), "chip");
  remove.append(text("span", "name", words), icon("close"));
  return element("li", "", Object.assign(remove, { ariaLabel: `Clear ${words}`, title: words }));
}

function apply(filter) {
  if (filter === here().filter) return;
  if (!isSearch(here())) return amend({ filter });
  json.value = filter;
  announce("refined");
}

on("keys", () => showFilter(json.value));
json.oninput = draw;
$("more-keys").onclick = () => {
  const first = $("keys").querySelector("[hidden]");
  showsAll = true;
  draw();
  first.querySelector("input, select").focus();
};
