// What is said in the player's video. A click on a line moves there.

import { transcripts } from "../api.js";
import { $, button, element, text } from "../dom.js";
import { clock, sentence } from "../format.js";
import { play } from "./timeline.js";

const [video, panel, lines, tracks] = [$("viewer-video"), $("transcript"), $("cues"), $("track")];

let [subject, loading, cues, current] = [null, null, [], null];

export function clearTranscript() {
  loading?.abort();
  if (panel.contains(document.activeElement)) video.focus();
  [subject, panel.hidden] = [null, true];
  showCues([]);
}

/** `said` is the passage that a search found, which tells which of the video's tracks to begin with. */
export async function showTranscript(gallery, { video: id, said }) {
  if (subject === `${gallery}/${id}`) return;
  clearTranscript();
  subject = `${gallery}/${id}`;
  const { signal } = (loading = new AbortController());
  let found;
  try {
    found = (await transcripts(gallery, id, signal)).transcripts.filter((track) => track.cues.length);
  } catch (problem) {
    if (!signal.aborted) $("viewer-status").textContent = `No transcript could be loaded. ${sentence(problem.message)}`;
    return;
  }
  if (signal.aborted || !found.length) return;
  const holds = (cue) => (said?.includes(cue.text) || cue.text.includes(said) ? cue.text.length : 0);
  const shares = found.map((track) => (said ? track.cues.reduce((most, cue) => Math.max(most, holds(cue)), 0) : 0));
  tracks.replaceChildren(...found.map(({ name, language, origin }) => new Option(name || language || origin)));
  Object.assign(tracks, { hidden: found.length < 2, selectedIndex: shares.indexOf(Math.max(...shares)) });
  tracks.onchange = () => showCues(found[tracks.selectedIndex].cues);
  panel.hidden = false;
  tracks.onchange();
}

function showCues(given) {
  [cues, current] = [given, null];
  const rows = document.createDocumentFragment();
  for (const cue of cues) {
    const line = button("", () => ((video.currentTime = cue.start), play()), "plain");
    line.append(
      text("span", "quiet", clock(Math.floor(cue.start))),
      Object.assign(text("span", "", cue.text), { dir: "auto" }),
    );
    rows.append(element("li", "", Object.assign(line, { tabIndex: -1 })));
  }
  lines.replaceChildren(rows);
  follow();
}

/** Marks the line that was begun last. It is the list's one stop for the Tab key. */
function follow() {
  const index = cues.findLastIndex(({ start }) => start <= video.currentTime + 0.01);
  const line = lines.children[Math.max(index, 0)]?.firstElementChild;
  if (!line) return;
  const earlier = current;
  if (earlier) Object.assign(earlier, { ariaCurrent: null, tabIndex: -1 });
  current = Object.assign(line, { ariaCurrent: index < 0 ? null : "true", tabIndex: 0 });
  // Someone who is reading elsewhere in the list is left there.
  if (earlier === line || (earlier && lines.matches(":hover, :has(:focus-visible)"))) return;
  lines.scrollTop = line.offsetTop - lines.clientHeight / 3;
}

video.addEventListener("timeupdate", follow);
lines.onkeydown = (event) => {
  const row = event.target.closest("li");
  const rows = {
    ArrowUp: row?.previousElementSibling,
    ArrowDown: row?.nextElementSibling,
    Home: lines.firstElementChild,
    End: lines.lastElementChild,
  };
  if (!(event.key in rows)) return;
  event.preventDefault();
  rows[event.key]?.firstElementChild.focus();
};
