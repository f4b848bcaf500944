// Figures as people read them.

const UNITS = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
const NUMBER = new Intl.NumberFormat("en");
const TIME = new Intl.DateTimeFormat("en-GB", { timeStyle: "medium" });
const DAY = new Intl.DateTimeFormat("en-GB", { day: "numeric", month: "short" });

/** @param {number} value */
export function number(value) {
  return NUMBER.format(value);
}

/**
 * @param {number} value
 * @param {string} one
 */
export function count(value, one, many = `${one}s`) {
  return `${number(value)} ${value === 1 ? one : many}`;
}

/** @param {number} value */
export function bytes(value) {
  let unit = 0;
  for (; value >= 1023.5 && unit < UNITS.length - 1; unit++) value /= 1024;
  return `${value.toFixed(unit > 0 && value < 99.95 ? 1 : 0)} ${UNITS[unit]}`;
}

/** @param {number} ratio */
export function percent(ratio) {
  return `${Math.round(ratio * 100)}%`;
}

/** @param {number} seconds */
export function duration(seconds) {
  const whole = Math.round(seconds);
  const [minutes, hours, days] = [60, 3600, 86_400].map((unit) => Math.floor(whole / unit));
  if (days) return `${days}d ${hours % 24}h`;
  if (hours) return `${hours}h ${minutes % 60}m`;
  return minutes ? `${minutes}m ${whole % 60}s` : `${whole}s`;
}

/**
 * In the browser's time zone, with the day unless that is today.
 * @param {number} unixTimeMs
 */
export function moment(unixTimeMs) {
  const isToday = new Date(unixTimeMs).toDateString() === new Date().toDateString();
  return `${isToday ? "" : `${DAY.format(unixTimeMs)} `}${TIME.format(unixTimeMs)}`;
}

/**
 * Makes a sentence of a message, which the API gives with no capital and no full stop.
 * @param {string} message
 */
export function sentence(message) {
  return `${message.replace(/^(?!osd\.)./, (first) => first.toUpperCase())}.`;
}
