// The control for one key of a gallery. Each shows a condition, and makes one.

import { boundsOf, isValue, keyName, valueName } from "./conditions.js";
import { element, text } from "./dom.js";
import { inOrder } from "./format.js";

// With more values than this, typing is quicker than a menu.
const MENU = 30;

/** `change` is given the new condition. `show` takes one, and turns the control off if that is beyond it. */
export function control(key, complete, change) {
  const ranged = key.kind === "number" || key.kind === "date";
  const listed = key.kind === "boolean" || (complete && key.values.length && key.values.length <= MENU);
  const { parts, read, write } = (ranged ? range : listed ? menu : typed)(key);
  const field = element("fieldset", `key ${key.kind}`, text("legend", "name", keyName(key.key)), ...parts);
  field.onchange = ({ target }) => target.validity.valid && change(read());
  const show = (condition) => {
    field.disabled = !write(condition);
    field.title = field.disabled ? "This is set in the JSON." : "";
    if (field.disabled) write(undefined);
  };
  return { field, show };
}

// Writing a field that has the value already would disturb someone who is typing in it.
const put = (field, value) => field.value === value || (field.value = value);

function range({ key, kind, min, max }) {
  const isDate = kind === "date";
  const ends = Object.entries({ from: min, to: max }).map(([side, limit]) =>
    Object.assign(
      element("input"),
      // While a year is being typed, the field holds the years 2, 20 and 202.
      isDate ? { type: "date", min: "1000-01-01" } : { type: "number", step: "any", placeholder: rounded(limit) },
      { ariaLabel: `${keyName(key)} ${side}` },
    ),
  );
  const fits = (bound) => bound === undefined || (isDate ? /^\d{4}-\d\d-\d\d$/.test(bound) : typeof bound === "number");
  return {
    parts: [ends[0], text("span", "quiet", "to"), ends[1]],
    read() {
      const [$gte, $lte] = ends.map(({ value }) => (!value ? undefined : isDate ? value : Number(value)));
      return ends.some(({ value }) => value) ? { $gte, $lte } : undefined;
    },
    write(condition) {
      const bounds = boundsOf(condition);
      return bounds?.every(fits) && bounds.map((bound, side) => put(ends[side], String(bound ?? "")));
    },
  };
}

const rounded = (limit) => (typeof limit === "number" ? Number(limit.toFixed(2)) : "");

function menu({ key, kind, values }) {
  const choices =
    kind === "boolean" ? [true, false] : values.toSorted((one, other) => inOrder(valueName(one), valueName(other)));
  const option = (value) => new Option(valueName(value), JSON.stringify(value));
  const select = element("select", "", new Option("Any", ""), ...choices.map(option));
  select.ariaLabel = keyName(key);
  const known = new Map(choices.map((value) => [JSON.stringify(value), value]));
  return {
    parts: [select],
    read: () => known.get(select.value),
    write(condition) {
      if (!isValue(condition)) return false;
      const json = JSON.stringify(condition) ?? "";
      if (json && !known.has(json)) {
        known.set(json, condition);
        select.append(option(condition));
      }
      select.value = json;
      return true;
    },
  };
}

let lists = 0;

function typed({ key, values }) {
  const hints = element("datalist", "", ...values.map((value) => new Option(valueName(value))));
  const input = Object.assign(element("input"), { placeholder: "Any", ariaLabel: keyName(key), autocomplete: "off" });
  input.setAttribute("list", (hints.id = `values-${++lists}`));
  return {
    parts: [input, hints],
    read: () => (input.value ? (values.find((value) => valueName(value) === input.value) ?? input.value) : undefined),
    write: (condition) => isValue(condition) && [put(input, condition === undefined ? "" : valueName(condition))],
  };
}
