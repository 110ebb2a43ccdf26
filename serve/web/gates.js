// A gate's decision as a question, its value against its threshold, and the answer.

import { element, text } from "./dom.js";

const GATES = {
  bypass: ["Is the first clip far enough ahead to stop here?", "Lead in similarity"],
  terse: ["Is the edit short enough to need spelling out?", "Words"],
  expand: ["Is the best score so low that more clips need scoring?", "Best score"],
  late_floor: ["Is the best score high enough for a description to help?", "Best score"],
  late_margin: ["Are the top two close enough to need a description?", "Relative lead"],
  verify_floor: ["Is the best score high enough to check?", "Best score"],
  cluster: ["Are the top two too close to call?", "Relative lead"],
};
const COMPARISONS = { "<": "below", ">": "above", ">=": "at least" };

/** As many decimals as it takes for the value not to look like the threshold. */
function figure({ name, value, threshold }) {
  if (name === "terse") return String(value);
  let decimals = 2;
  while (value !== threshold && decimals < 20 && Number(value.toFixed(decimals)) === threshold) decimals += 1;
  return value.toFixed(decimals);
}

function meter({ value, threshold }) {
  // Scores run to 1. A count, or a very small margin, needs a scale of its own.
  const scale = Math.max(threshold > 1 || threshold < 0.1 ? 2 * threshold : 1, value) || 1;
  const bar = Object.assign(element("span", "meter"), { ariaHidden: true });
  // The content security policy allows the style object, though not the attribute.
  bar.style.setProperty("--value", Math.max(value, 0) / scale);
  bar.style.setProperty("--threshold", threshold / scale);
  return bar;
}

function gateRow(gate, times) {
  const [question, measure] = GATES[gate.name] ?? [gate.name, "Value"];
  const rule = `yes if ${COMPARISONS[gate.comparison]} ${gate.threshold}${times > 1 ? `, asked ${times} times` : ""}`;
  const answer = text("strong", `badge ${gate.holds ? "holds" : ""}`, gate.holds ? "Yes" : "No");
  const figures = text("span", "quiet figures", `${measure}: ${figure(gate)} (${rule})`);
  return element("li", "gate", text("span", "", question), answer, figures, meter(gate));
}

/** A gate that was asked again with the same value, page after page, is one row. */
export function gateList(gates) {
  const runs = [];
  for (const gate of gates) {
    const last = runs.at(-1);
    if (last?.gate.name === gate.name && last.gate.value === gate.value) last.times += 1;
    else runs.push({ gate, times: 1 });
  }
  return runs.length && element("ul", "gates", ...runs.map(({ gate, times }) => gateRow(gate, times)));
}
