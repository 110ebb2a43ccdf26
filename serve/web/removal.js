// Removes a video, after asking.

import { remove } from "./changes.js";
import { $, announce } from "./dom.js";
import { isPart, sentence } from "./format.js";

export function askToRemove(gallery, clip) {
  const [dialog, confirm] = [$("removal"), $("removal-confirm")];
  const what = `“${clip.video}”${isPart(clip) ? " and all its clips" : ""}`;
  $("removal-text").textContent = `${what} will leave ${gallery}, and any copy that the server keeps will be deleted.`;
  $("removal-error").textContent = "";
  confirm.onclick = async () => {
    confirm.disabled = true;
    const problem = await remove(gallery, clip.video).catch((problem) => problem);
    confirm.disabled = false;
    if (problem && problem.status !== 404) {
      $("removal-error").textContent = `It was not removed. ${sentence(problem.message)}`;
      return confirm.focus();
    }
    dialog.close();
    announce("removed", { gallery, video: clip.video });
  };
  dialog.showModal();
}
