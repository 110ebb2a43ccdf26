// A filter as a condition for each key, and each condition in words.

import { parse } from "./http.js";

const BUILT_IN = new Map([
  ["$folder", "Folder"],
  ["$duration", "Length in seconds"],
  ["$recorded", "Recorded"],
  ["$width", "Width"],
  ["$height", "Height"],
]);

export const keyName = (key) => BUILT_IN.get(key) ?? key;

const isObject = (value) => Object.getPrototypeOf(value ?? 0) === Object.prototype;

/** Null unless `json` is empty or an object. */
export function conditionsOf(json) {
  try {
    const filter = json.trim() ? parse(json) : {};
    return isObject(filter) ? new Map(Object.entries(filter)) : null;
  } catch {
    return null;
  }
}

/** `json` with another condition for `key`, or with none. */
export function withCondition(json, key, condition) {
  const conditions = conditionsOf(json) ?? new Map();
  if (condition === undefined) conditions.delete(key);
  else conditions.set(key, condition);
  return conditions.size ? JSON.stringify(Object.fromEntries(conditions)) : "";
}

export const isValue = (condition) => !isObject(condition) && !Array.isArray(condition);

/** The lowest and the highest value that it lets through, or null if it is no such range. */
export function boundsOf(condition) {
  if (isValue(condition)) return [condition, condition];
  const { $gte, $lte, ...rest } = condition;
  return isObject(condition) && !Object.keys(rest).length ? [$gte, $lte] : null;
}

export function valueName(value) {
  if (typeof value === "boolean") return value ? "yes" : "no";
  return typeof value === "string" ? value || "(none)" : JSON.stringify(value);
}

export function inWords(key, condition) {
  const [low, high] = (boundsOf(condition) ?? []).map((bound) => (bound === undefined ? "" : valueName(bound)));
  const range =
    low && high ? (low === high ? low : `${low} to ${high}`) : low ? `from ${low}` : high && `up to ${high}`;
  return `${keyName(key)}: ${range || JSON.stringify(condition)}`;
}
