// Builds elements. Text enters the page through textContent alone.

export const $ = (id) => document.getElementById(id);

export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children.filter(Boolean));
  return made;
}

export function text(tag, className, textContent) {
  return Object.assign(element(tag, className), { textContent });
}

export function button(label, onclick, className = "") {
  return Object.assign(text("button", className, label), { type: "button", onclick });
}

/** Writing the same words again would have a screen reader say them again. */
export const write = (node, words) => node.textContent === words || (node.textContent = words);

export const fromTemplate = (id) => $(id).content.firstElementChild.cloneNode(true);

export function icon(name) {
  const made = fromTemplate("icon");
  made.firstElementChild.setAttribute("href", `#i-${name}`);
  return made;
}

/** For what one module tells the others, such as "moved", "source", "picked" and "added". */
export const announce = (name, detail) => document.dispatchEvent(new CustomEvent(name, { detail }));
export const on = (name, handle) => document.addEventListener(name, (event) => handle(event.detail));

/** Makes a field invalid while it holds anything but a JSON object. */
export function requireJsonObject(field) {
  let valid = !field.value.trim();
  try {
    valid ||= Object.getPrototypeOf(JSON.parse(field.value)) === Object.prototype;
  } catch {
    // Not JSON, or null.
  }
  field.setCustomValidity(valid ? "" : `Write a JSON object, such as ${field.placeholder}, or leave this empty.`);
}
