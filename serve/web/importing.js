// Starts an import from a place that the server may read.

import { choices, closeAdding } from "./adding.js";
import { startImport } from "./changes.js";
import { $ } from "./dom.js";
import { sentence } from "./format.js";
import { parse } from "./http.js";
import { follow } from "./jobs.js";
import { go, here } from "./place.js";
import { modelFailure, prepare } from "./profile.js";

const form = $("import-form");

form.onsubmit = async (event) => {
  event.preventDefault();
  const chosen = choices();
  if (!chosen || form.ariaBusy === "true") return;
  const { gallery, metadata, photos, transcribes } = chosen;
  const sources = [{ url: $("import-url").value.trim(), metadata: parse(metadata || "null") }];
  const request = { sources, photos, transcribe: transcribes || undefined, replace: $("import-replace").checked };
  $("import-error").textContent = "";
  form.ariaBusy = true;
  try {
    await prepare(gallery);
    const job = await startImport(gallery, request);
    form.reset();
    closeAdding({ keepsOutcomes: true });
    if (gallery !== here().gallery) go({ gallery });
    follow(job);
  } catch (problem) {
    const retry = () => ($("add-notice").replaceChildren(), form.requestSubmit());
    if (problem.ofModel) $("add-notice").replaceChildren(modelFailure(gallery, problem, retry));
    else $("import-error").textContent = sentence(problem.message);
  } finally {
    form.ariaBusy = false;
  }
};
