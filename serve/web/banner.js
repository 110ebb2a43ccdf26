// Says when a gallery has the small lite models, and offers better ones, until the user has had enough of it.

import { server } from "./api.js";
import { $, on, text } from "./dom.js";
import { sentence } from "./format.js";
import { galleryNamed, homeGallery } from "./galleries.js";
import { here } from "./place.js";
import { moveToCpu, profileOf } from "./profile.js";
import { recall, store } from "./storage.js";

const DISMISSED = "covrage-banner";
const ROLES = { embedder: ["embeds"], reranker: ["reranks"], generator: ["describes", "verifies"] };
const inWords = (items) => new Intl.ListFormat("en-GB").format(items);

function words(profile, remote) {
  const small = ["embedder", "reranker"].filter((role) => !remote[role]);
  if (profile !== "lite" || !small.length) return "";
  const served = Object.keys(ROLES).filter((role) => remote[role]);
  if (!served.length) return "Small CPU models are answering. They see objects and colours, but no motion.";
  const does = (roles) => inWords(roles.flatMap((role) => ROLES[role]));
  const models = [...new Set(served.map((role) => remote[role]))];
  const parts = models.map((model) => `${model} ${does(served.filter((role) => remote[role] === model))}`);
  return `A small CPU model ${does(small)}. On a model server, ${parts.join("; ")}.`;
}

function advice(mayMove) {
  if (server.remote.embedder) return [];
  const better = "The cpu profile finds more.";
  if (!server.offers_cpu) {
    const command = text("code", "", "covrage serve --profile cpu");
    return [`${better} Start the server with `, command, ", and this page uses it and offers the move."];
  }
  if (!mayMove) return [`${better} Moving a gallery to it takes a write key.`];
  const download = server.cpu_download ? `, after a download of ${server.cpu_download} the first time` : "";
  return [`${better} The move re-indexes the videos${download}.`];
}

function showBanner() {
  const gallery = here().gallery || homeGallery();
  const said = words(profileOf(gallery), server.remote);
  const mayMove = server.offers_cpu && server.scope === "write";
  if ($("banner").dataset.gallery !== gallery) $("banner-error").textContent = "";
  $("banner").dataset.gallery = gallery;
  $("banner-text").textContent = said;
  $("banner-advice").replaceChildren(...advice(mayMove));
  $("banner-move").hidden = !(mayMove && galleryNamed(gallery));
  // It comes back if the models or the offer change.
  $("banner").hidden = !said || recall("localStorage", DISMISSED) === shown();
}

const shown = () => `${$("banner-text").textContent} ${$("banner-advice").textContent}`;

on("galleries", showBanner);
on("moved", () => server.galleries && showBanner());
$("banner-move").onclick = async ({ currentTarget: move }) => {
  if (move.ariaDisabled === "true") return;
  [move.ariaDisabled, $("banner-error").textContent] = [true, ""];
  await moveToCpu(here().gallery).catch((problem) => {
    $("banner-error").textContent = `It was not moved. ${sentence(problem.message)}`;
  });
  move.ariaDisabled = false;
};
$("banner-close").onclick = () => {
  store("localStorage", DISMISSED, shown());
  $("banner").hidden = true;
  $("options-toggle").focus();
};
