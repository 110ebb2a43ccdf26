// Starts the page, and shows the part of it that the URL asks for.

import { server } from "./api.js";
import { showBanner } from "./banner.js";
import { browse, drawCounts, dropVideo, emptiness, reload } from "./browse.js";
import { $, on } from "./dom.js";
import "./drops.js";
import { showFilter } from "./filters.js";
import { firstGallery, galleryNamed, loadGalleries } from "./galleries.js";
import "./importing.js";
import { watchJobs } from "./jobs.js";
import { loadKeys } from "./keys.js";
import { failure, notice } from "./notice.js";
import "./picks/tray.js";
import { go, here, isSearch, remember } from "./place.js";
import { fillQuery, setUpQuery } from "./query.js";
import { runSearch, stopSearch } from "./results.js";
import { connect, setUpSession } from "./session.js";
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
  showBanner();
  setUpQuery();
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
  watchJobs(place.gallery || "default");
  if (!exists) return;
  loadKeys(place.gallery);
  if (amended) showFilter(place.filter);
  else fillQuery(place);
  if (searching) runSearch(place);
  else browse(place);
}

function noGallery(name) {
  const other = firstGallery();
  if (!other) return emptiness("There are no videos yet");
  const actions = { [`Open ${other}`]: () => go({ gallery: other }) };
  return notice(
    "empty",
    `There is no gallery named “${name}”`,
    ["It appears once a video is added to it. Or check the link."],
    actions,
  );
}

// If this fails, the counts stay as they were until the next change.
function recount() {
  const counted = () => {
    drawCounts();
    if (galleryNamed(here().gallery)) loadKeys(here().gallery, true);
  };
  return loadGalleries().then(counted, () => {});
}

on("moved", (how) => server.limits && show(how?.amended));
on("added", async ({ gallery }) => {
  const isNew = !galleryNamed(gallery);
  await recount();
  reload(gallery);
  if (isNew) go({ gallery });
});
on("progressed", async ({ gallery, kind, state }) => {
  const existed = Boolean(galleryNamed(gallery));
  await recount();
  reload(gallery);
  // A search that the old models' gallery had refused can run now.
  const refused = kind === "reindex" && state === "done" && $("results-notice").querySelector(".error");
  if (refused || existed !== Boolean(galleryNamed(gallery))) show(existed);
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
