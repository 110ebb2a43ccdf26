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

/** To a hundredth of a second. */
export function exactClock(time) {
  const hundredths = Math.round(time * 100);
  return `${clock(Math.floor(hundredths / 100))}.${String(hundredths % 100).padStart(2, "0")}`;
}

/** Reads "65.25", "1:05,25" or "0:01:05". Gives null for anything else. */
export function secondsIn(typed) {
  const time = typed.normalize("NFKC").trim().replace(",", ".");
  if (!/^(\d+:){0,2}(\d+\.?\d*|\.\d+)$/.test(time)) return null;
  return time.split(":").reduce((sum, part) => sum * 60 + Number(part), 0);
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

/** Tells apart two passages of one clip, which share its id. */
export const keyOf = (clip) => `${clip.id}@${clip.start}`;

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
