// Numbers and times, worded as the command line words them.

export const FULL_LEVEL = 256;
export const LINKS = { multicast: "Multicast", relay: "Relay", https: "HTTPS" };

function withPrefix(value, unit) {
  const prefixes = ["", "k", "M", "G", "T", "P"];
  while (value >= 999.5 && prefixes.length > 1) {
    value /= 1000;
    prefixes.shift();
  }
  return `${Number(value.toPrecision(3))}\u00a0${prefixes[0]}${unit}`;
}

export const size = (bytes) => withPrefix(Math.round(bytes), "B");
/** In binary units if the limit was evidently given in them. */
export function asTyped(bytes, limit = bytes) {
  const power = [4, 3, 2, 1].find((power) => bytes >= 1024 ** power);
  if (!power || limit % 1024 || !(limit % 1e6)) return size(bytes);
  return `${Number((bytes / 1024 ** power).toPrecision(3))}\u00a0${" KMGT"[power]}iB`;
}

export const rate = (bytes) => withPrefix(Math.round(bytes * 8), "bit/s");
export const percent = (part, whole) => `${whole ? Math.round((100 * part) / whole) : 0}%`;
export const count = (number, noun) =>
  `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;

export function duration(seconds) {
  const units = [["d", 86400], ["h", 3600], ["min", 60]];
  const [unit, length] = units.find(([, length]) => seconds >= length) ?? ["s", 1];
  return `${Math.max(0, Math.round(seconds / length))}\u00a0${unit}`;
}

export const clock = (time, parts = { second: "2-digit" }) =>
  new Date(time * 1000).toLocaleString([], {
    hour: "2-digit", minute: "2-digit", hourCycle: "h23", ...parts,
  });
