// The API key, and the cookie that stands in for it in pictures and playback.

import { closeSession, loadInfo, openSession, server } from "./api.js";
import { loadAbilities } from "./changes.js";
import { $, on } from "./dom.js";
import { key, setKey } from "./http.js";

let renewal;

export async function connect() {
  await loadInfo();
  await loadAbilities();
  if (server.needs_key) {
    const { seconds } = await openSession();
    clearInterval(renewal);
    renewal = setInterval(renew, seconds * 500);
  }
  $("forget-key").hidden = !server.needs_key;
  $("key").value = "";
  lock(false);
}

function renew() {
  // If this fails, so does the user's next action, which reports it.
  if (key && server.needs_key && !document.hidden) openSession().catch(() => {});
}

function lock(locked) {
  document.body.classList.toggle("locked", locked);
  $("key-form").hidden = !locked;
}

function askForKey(complaint) {
  for (const dialog of document.querySelectorAll("dialog")) dialog.close();
  setKey(null);
  lock(true);
  $("key-error").textContent = complaint;
  $("key").focus();
  $("key").select();
}

export function setUpSession(start) {
  on("locked", () => {
    if (key || $("key-form").hidden) askForKey(key ? "The server does not know that key. Check it and try again." : "");
  });
  // A sleeping laptop runs no timers, and another tab may have cleared the cookie.
  document.addEventListener("visibilitychange", renew);
  $("key-form").onsubmit = (event) => {
    event.preventDefault();
    const given = $("key").value.trim();
    if (!/^[!-~]+$/.test(given)) return askForKey("A key has only ASCII characters, and no spaces. Copy it again.");
    setKey(given);
    start();
  };
  $("forget-key").onclick = () => {
    setKey(null);
    closeSession().finally(() => location.reload());
  };
}
