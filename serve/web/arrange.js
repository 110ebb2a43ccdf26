// Changes the order of a list, and lets the eye follow.

import { element } from "./dom.js";

const MOTION = { duration: 450, easing: "cubic-bezier(0.2, 0, 0, 1)" };

export const placeholders = (number) =>
  Array.from({ length: number }, () => Object.assign(element("li", "placeholder"), { ariaHidden: true }));

export function arrange(list, items) {
  const before = new Map([...list.children].map((item) => [item, item.getBoundingClientRect()]));
  const kept = new Set(items);
  for (const item of before.keys()) if (!kept.has(item)) item.remove();

  // A moved element loses the focus, so the rest move around the one that has it. A moved video plays on.
  const anchor = items.findIndex((item) => item.contains(document.activeElement));
  if (anchor >= 0) items[anchor].before(...items.slice(0, anchor));
  list.append(...items.slice(anchor + 1));

  if (matchMedia("(prefers-reduced-motion: reduce)").matches) return;
  for (const item of items) for (const running of item.getAnimations()) running.cancel();
  const after = items.map((item) => item.getBoundingClientRect());
  items.forEach((item, place) => {
    const [from, to] = [before.get(item), after[place]];
    if (!from) item.animate({ opacity: [0, 1] }, MOTION);
    else if (from.x !== to.x || from.y !== to.y) {
      item.animate({ translate: [`${from.x - to.x}px ${from.y - to.y}px`, "0 0"] }, MOTION);
    }
  });
}
