// The browser's "localStorage" and "sessionStorage". One that is set to keep no site data throws on any use of them.

export function recall(kind, name) {
  try {
    return window[kind].getItem(name);
  } catch {
    return null;
  }
}

export function store(kind, name, value) {
  try {
    if (value) window[kind].setItem(name, value);
    else window[kind].removeItem(name);
  } catch {
    // It then lasts as long as the page.
  }
}
