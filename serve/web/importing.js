// Starts an import from a place that the server may read.

import { startImport } from "./api.js";
import { $, requireJsonObject } from "./dom.js";
import { sentence } from "./format.js";
import { parse } from "./http.js";
import { follow } from "./jobs.js";
import { go, here } from "./place.js";
import { closeAdding } from "./uploads.js";

$("import-form").onsubmit = async (event) => {
  event.preventDefault();
  requireJsonObject($("add-metadata"));
  if (!$("add-form").reportValidity() || $("import-form").ariaBusy === "true") return;
  const metadata = parse($("add-metadata").value.trim() || "null");
  $("import-error").textContent = "";
  $("import-form").ariaBusy = true;
  try {
    const job = await startImport($("add-gallery").value, { url: $("import-url").value.trim(), metadata });
    $("import-url").value = "";
    closeAdding();
    if (job.gallery !== here().gallery) go({ gallery: job.gallery });
    follow(job);
  } catch (problem) {
    $("import-error").textContent = sentence(problem.message);
  } finally {
    $("import-form").ariaBusy = false;
  }
};
