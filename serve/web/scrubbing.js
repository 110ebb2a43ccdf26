// Pointing at a poster shows the clip's frame for that point. So do a sideways drag and the arrow keys.

import { frames } from "./api.js";
import { element } from "./dom.js";

// A pointer that only crosses a card asks the server for nothing.
const REST_MS = 150;

const stops = new WeakMap();

export function scrub(poster, gallery, clip) {
  // A poster that had another clip must not go on to show that one's frames.
  stops.get(poster)?.();
  const picture = Object.assign(element("img", "frame"), { alt: "", draggable: false });
  picture.onload = () => picture.classList.toggle("wide", poster.firstElementChild.classList.contains("wide"));
  let [images, loading, resting, share] = [[], null, null, null];
  const index = () => Math.max(Math.min(Math.floor(share * images.length), images.length - 1), 0);

  function draw() {
    if (share === null || images.length < 2) return picture.remove();
    if (!picture.parentElement) poster.querySelector(".play").before(picture);
    if (picture.src !== images[index()]) picture.src = images[index()];
    poster.style.setProperty("--through", (index() + 1) / images.length);
  }

  // If the frames cannot be had, the thumbnail stays, and the next visit asks again.
  const load = () =>
    (loading ??= frames(gallery, clip.id, "embed").then(
      (answer) => ((images = answer.frames.map(({ image }) => image)), draw()),
      () => {},
    ));

  function stop() {
    clearTimeout(resting);
    resting = share = null;
    if (!images.length) loading = null;
    draw();
  }

  poster.onpointermove = ({ clientX }) => {
    const { left, width } = poster.getBoundingClientRect();
    share = (clientX - left) / width;
    resting ??= setTimeout(load, REST_MS);
    draw();
  };
  poster.onkeydown = async (event) => {
    const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (!step || event.altKey || event.metaKey || event.ctrlKey) return;
    event.preventDefault();
    await load();
    if (poster !== document.activeElement || !images.length) return;
    share = ((share === null ? (step > 0 ? 0 : images.length - 1) : index() + step) + 0.5) / images.length;
    draw();
  };
  poster.onpointerleave = poster.onblur = stop;
  // A click opens the player, under a pointer that then rests without leaving.
  poster.onpointerup = stop;
  stops.set(poster, stop);
}
