// The frames that each stage saw of the source and of a result.

import { frames } from "./api.js";
import { $, button, element, text } from "./dom.js";
import { failure } from "./notice.js";
import { STAGES, hasSource } from "./route.js";

let loading;

/** For each stage that had a part in this result, whether it saw the source and the result. */
function views(place, hit, trace) {
  const source = hasSource(place);
  return [
    { stage: "embed", source, result: true },
    trace.description && { stage: "describe", source, result: false },
    hit.relevance !== null && { stage: "rerank", source: trace.grounded, result: true },
    hit.verdict && { stage: "verify", source, result: true },
  ].filter(Boolean);
}

/** A later ranking only adds buttons, so the choice and the focus stay. */
export function offerFrames(place, hit, trace) {
  const stages = $("frame-stages");
  for (const view of views(place, hit, trace)) {
    if (stages.querySelector(`[value=${view.stage}]`)) continue;
    const choice = button(STAGES[view.stage], () => show(place, hit, view));
    stages.append(Object.assign(choice, { value: view.stage, ariaPressed: false }));
  }
  if (!stages.querySelector("[aria-pressed=true]")) stages.firstElementChild.click();
}

export function clearFrames() {
  loading?.abort();
  $("frame-stages").replaceChildren();
  $("frames").replaceChildren();
}

async function show(place, hit, view) {
  loading?.abort();
  const { signal } = (loading = new AbortController());
  for (const choice of $("frame-stages").children) choice.ariaPressed = choice.value === view.stage;
  const strip = async (title, id) => drawStrip(title, (await frames(place.gallery, id, view.stage, signal)).frames);
  const stored = place.source && !place.start && !place.end;
  const unkept = text("p", "quiet", "The source’s frames were taken for this search alone, and are not kept.");
  $("frames").ariaBusy = true;
  const parts = await Promise.all([
    view.source && (stored ? strip("The source", place.source) : unkept),
    view.result && strip("This result", hit.id),
  ]).catch((problem) => [failure("The frames could not be loaded", problem, () => show(place, hit, view))]);
  if (signal.aborted) return;
  $("frames").ariaBusy = false;
  $("frames").replaceChildren(...parts.filter(Boolean));
}

function drawStrip(title, seen) {
  const figures = seen.map(({ time, image }) => {
    const at = `${time.toFixed(2)} s`;
    const picture = Object.assign(element("img"), { src: image, alt: `${title} at ${at}` });
    return element("figure", "", picture, text("figcaption", "", at));
  });
  return element("section", "", text("h4", "", title), element("div", "strip", ...figures));
}
