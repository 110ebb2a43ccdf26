// Starts the page, and shows the part of it that the URL asks for.

import { server } from "./api.js";
import "./banner.js";
import { browse, drawCounts, dropVideo, noGallery, reload } from "./browse.js";
import { $, on } from "./dom.js";
import "./drops.js";
import { showFilter } from "./filters.js";
import { firstGallery, galleryNamed, homeGallery, loadGalleries } from "./galleries.js";
import "./importing.js";
import { watchJobs } from "./jobs.js";
import { loadKeys } from "./keys.js";
import { failure, notice } from "./notice.js";
import { offerTray } from "./picks/tray.js";
import { go, here, isSearch, remember } from "./place.js";
import { fillQuery, setUpQuery } from "./query.js";
import { runSearch, stopSearch } from "./results.js";
import { connect, setUpSession } from "./session.js";
import { restoreUploads } from "./uploads.js";
import { closeViewer } from "./viewer.js";

async function start() {
  $("page-notice").replaceChildren(notice("empty", "Connecting…", []));
  try {
    await connect();
    await loadGalleries();
  } catch (problem) {
    $("page-notice").replaceChildren(
      ...(problem.status === 401 ? [] : [failure("The page could not start", problem, start)]),
    );
    return;
  }
  $("add").hidden = server.scope !== "write";
  $("import-form").hidden = !server.fetches;
  $("add-transcribe-field").hidden = !server.transcribes;
  restoreUploads();
  setUpQuery();
  offerTray();
  reload(here().gallery);
  show();
}

function show(amended) {
  if (!here().gallery && firstGallery()) remember({ ...here(), gallery: firstGallery() }, { replace: true });
  const place = here();
  const exists = Boolean(galleryNamed(place.gallery));
  const searching = exists && isSearch(place);
  document.title = [place.edit || place.said, place.gallery, "covrage"].filter(Boolean).join(" · ");
  $("gallery").value = place.gallery;
  $("page-notice").replaceChildren(...(exists ? [] : [noGallery(place.gallery)]));
  $("query").hidden = !exists;
  $("results").hidden = !searching;
  $("browse").hidden = !exists || searching;
  closeViewer();
  stopSearch();
  watchJobs(place.gallery || homeGallery());
  if (!exists) return;
  loadKeys(place.gallery);
  if (amended) showFilter(place.filter);
  else fillQuery(place);
  if (searching) runSearch(place);
  else browse(place);
}

// If this fails, the counts stay as they were until the next change.
function recount() {
  const counted = () => {
    drawCounts();
    if (galleryNamed(here().gallery)) loadKeys(here().gallery, true);
  };
  return loadGalleries().then(counted, () => {});
}

/** Shows the page anew if the gallery has come or gone. */
async function recountAndShow(gallery, always = false) {
  const existed = Boolean(galleryNamed(gallery));
  await recount();
  if (always || existed !== Boolean(galleryNamed(gallery))) show(existed);
}

on("moved", (how) => {
  if (!server.galleries) return;
  show(how?.amended);
  // Another client may have changed the gallery since it was counted.
  if (!how?.amended && !isSearch(here())) recountAndShow(here().gallery);
});
on("added", async ({ gallery }) => {
  const isNew = !galleryNamed(gallery);
  await recount();
  reload(gallery);
  if (isNew) go({ gallery });
});
on("progressed", async ({ gallery, kind, state }) => {
  // A search that the old models' gallery had refused can run now.
  const refused = kind === "reindex" && state === "done" && $("results-notice").querySelector(".error");
  await recountAndShow(gallery, refused);
  reload(gallery);
});
on("removed", ({ gallery, video }) => {
  dropVideo(gallery, video);
  recount();
});
// A click on the backdrop has the dialog itself as its target. So has a drag that ends there, hence the press.
for (const dialog of [$("why"), $("viewer"), $("tray")]) {
  let pressed;
  dialog.addEventListener("pointerdown", ({ target }) => (pressed = target));
  dialog.addEventListener("click", ({ target }) => target === dialog && pressed === dialog && dialog.close());
}
setUpSession(start);
start();
