// Says when small models are answering, until the user has had enough of it.

import { server } from "./api.js";
import { $ } from "./dom.js";
import { recall, store } from "./storage.js";

const DISMISSED = "covrage-banner";
const ROLES = { embedder: ["embeds"], reranker: ["reranks"], generator: ["describes", "verifies"] };
const inWords = (items) => new Intl.ListFormat("en-GB").format(items);

function words({ profile, remote }) {
  const small = ["embedder", "reranker"].filter((role) => !remote[role]);
  if (profile !== "lite" || !small.length) return "";
  const served = Object.keys(ROLES).filter((role) => remote[role]);
  if (!served.length) return "Small CPU models are answering. They see objects and colours, but no motion.";
  const does = (roles) => inWords(roles.flatMap((role) => ROLES[role]));
  const models = [...new Set(served.map((role) => remote[role]))];
  const parts = models.map((model) => `${model} ${does(served.filter((role) => remote[role] === model))}`);
  return `A small CPU model ${does(small)}. On a model server, ${parts.join("; ")}.`;
}

export function showBanner() {
  const said = words(server);
  $("banner-text").textContent = said;
  $("banner-advice").hidden = Object.keys(server.remote).length > 0;
  // It comes back if the models change.
  $("banner").hidden = !said || recall("localStorage", DISMISSED) === said;
}

$("banner-close").onclick = () => {
  store("localStorage", DISMISSED, $("banner-text").textContent);
  $("banner").hidden = true;
  $("options-toggle").focus();
};
