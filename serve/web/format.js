// Numbers, times and ids as people read them.

export const count = (number, noun, plural = `${noun}s`) =>
  `${number.toLocaleString("en")} ${number === 1 ? noun : plural}`;

export const inOrder = new Intl.Collator("en", { numeric: true }).compare;

export const seconds = (time) => (time < 1 ? `${Math.ceil(time * 1000)} ms` : `${time.toFixed(1)} s`);

/** A message that begins with a file's name keeps its case. */
export function sentence(words) {
  return words.replace(/^[a-z](?=[a-z]* )/, (first) => first.toUpperCase()) + (/[.?!]$/.test(words) ? "" : ".");
}

export function clock(time) {
  const whole = Math.round(time);
  const [hours, minutes] = [Math.floor(whole / 3600), Math.floor(whole / 60) % 60];
  const two = (number) => String(number).padStart(2, "0");
  return `${hours ? `${hours}:${two(minutes)}` : minutes}:${two(whole % 60)}`;
}

/** To a tenth of a second. */
export function exactClock(time) {
  const tenths = Math.round(time * 10);
  return `${clock(Math.floor(tenths / 10))}.${tenths % 10}`;
}

export function bytes(size) {
  const power = Math.min(Math.floor(Math.log2(size || 1) / 10), 4);
  return `${Number((size / 1024 ** power).toFixed(1))} ${["bytes", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** A clip of a split video has the id `VIDEO#t=START,END`. */
export function clipOf(id) {
  const [, video = id, start, end] = id.match(/^(.*)#t=([0-9.]+),([0-9.]+)$/s) ?? [];
  return { id, video, start: Number(start ?? 0), end: end && Number(end) };
}

export const isPart = (clip) => clip.id !== clip.video || Boolean(clip.marked);

/** A photo is stored as a video of one frame. */
export const isStill = (clip) => !isPart(clip) && clip.end < 0.05;

export const span = (clip) => `${clock(clip.start)}–${clip.end ? clock(clip.end) : "end"}`;

export const clipName = (clip) => (isPart(clip) ? `${clip.video}, ${span(clip)}` : clip.video);

const plain = (value) => (typeof value === "string" ? value : JSON.stringify(value));

export const metadataPairs = (metadata) => Object.entries(metadata).map(([key, value]) => [key, plain(value)]);

export const metadataLine = (metadata) =>
  Object.entries(metadata)
    .map(([key, value]) => `${key}: ${[value].flat().map(plain).join(", ")}`)
    .join(" · ");
