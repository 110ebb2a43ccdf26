// The way through a gallery's folders: where the user is, and what lies below.

import { $, button, element, icon, on, text } from "./dom.js";
import { inOrder } from "./format.js";
import { keysOf } from "./keys.js";
import { amend, here } from "./place.js";

function open(folder) {
  amend({ folder });
  $("browse-title").focus({ preventScroll: true });
}

/** `ids` are those of the videos on show, whose folders a large gallery's keys may leave out. */
let ids = [];

export function drawFolders(shownIds = ids) {
  ids = shownIds;
  const { gallery, folder } = here();
  const steps = folder ? folder.split("/") : [];
  const crumbs = [gallery, ...steps].slice(0, -1).map((name, depth) => {
    const crumb = button("", () => open(steps.slice(0, depth).join("/")), "plain");
    crumb.append(text("span", "name", name));
    return element("li", "", crumb);
  });
  $("crumbs").replaceChildren(...crumbs);
  $("browse-title").textContent = steps.at(-1) ?? gallery;

  const listed = keysOf(gallery)?.keys.find(({ key }) => key === "$folder")?.values ?? [];
  const prefix = folder && `${folder}/`;
  const paths = [...listed.map((path) => `${path}/`), ...ids].filter((path) => path.startsWith(prefix));
  const below = new Set(paths.map((path) => path.slice(prefix.length).match(/^([^/]+)\//)?.[1]).filter(Boolean));
  const names = [...below].sort(inOrder);
  // Drawing the same buttons again would take the focus from one.
  const drawing = JSON.stringify([prefix, names]);
  if ($("folders").dataset.drawing === drawing) return;
  $("folders").dataset.drawing = drawing;
  $("folders").replaceChildren(
    ...names.map((name) => {
      const opener = Object.assign(
        button("", () => open(prefix + name)),
        { ariaLabel: `Open the folder ${name}` },
      );
      opener.append(icon("folder"), text("span", "name", name));
      return element("li", "", opener);
    }),
  );
}

on("keys", () => drawFolders());
