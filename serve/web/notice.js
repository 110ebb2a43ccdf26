// Empty, degraded and error states. Each says what to do next.

import { button, element, text } from "./dom.js";
import { sentence } from "./format.js";

const ADVICE = {
  0: "Check that the server is running and that you are online.",
  403: "Ask whoever runs the server for access.",
  404: "It may have been removed. Browse the gallery to see what is there.",
  409: "",
  413: "Use a shorter or smaller file.",
  422: "Correct that, and search again.",
  429: "The server is busy. Wait a moment, then try again.",
  503: "A model or the storage is down or still starting. Wait a moment, then try again.",
};

/** `kind` is "empty", "warning" or "error". `actions` maps labels to functions. */
export function notice(kind, title, lines, actions = {}) {
  const buttons = Object.entries(actions).map(([label, act]) => button(label, act));
  const words = element("div", "", text("h3", "", title), ...lines.map((line) => line && text("p", "", line)));
  return element("div", `notice ${kind}`, words, buttons.length && element("div", "actions", ...buttons));
}

/** Whether the same request could succeed later. */
export const mayPass = ({ status }) => !status || status >= 500 || [401, 408, 429].includes(status);

export function failure(title, problem, retry) {
  const request = problem.requestId ? ` Look for request ${problem.requestId}.` : "";
  const advice = ADVICE[problem.status] ?? `If it happens again, the server’s log has the cause.${request}`;
  return notice(
    "error",
    title,
    [sentence(problem.message), advice],
    retry && mayPass(problem) ? { "Try again": retry } : {},
  );
}
