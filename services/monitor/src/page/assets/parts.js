// Small pieces that several panels use.

import { h } from "./dom.js";
import { fragment } from "./selection.js";

/** @typedef {"good" | "busy" | "warn" | "error" | "idle"} Tone */

/**
 * @param {string} title
 * @param {Content[]} aside
 */
export function heading(title, ...aside) {
  return h("div", { class: "heading" }, h("h2", {}, title), aside);
}

/** @param {Content[]} content */
export function note(...content) {
  return h("p", { class: "note" }, content);
}

/**
 * A shape and a colour. The words beside it say the same.
 * @param {Tone} tone
 */
export function sign(tone) {
  return h("i", { class: `sign ${tone}`, "aria-hidden": true });
}

/**
 * @param {number} ratio
 * @param {Tone} tone
 */
export function bar(ratio, tone) {
  return h("span", { class: `bar ${tone}`, "--ratio": Math.min(ratio, 1).toFixed(3), "aria-hidden": true });
}

/**
 * @param {number} ratio
 * @param {Config} config
 * @returns {Tone}
 */
export function fullness(ratio, config) {
  if (ratio >= config.backfillfull_ratio) return "error";
  return ratio >= config.nearfull_ratio ? "warn" : "idle";
}

/** @param {Record<string, Content>} rows Those with no content are left out. */
export function facts(rows) {
  const shown = Object.entries(rows).filter(([, value]) => value);
  return h(
    "dl",
    {},
    shown.map(([name, value]) => h("div", { key: name }, h("dt", {}, name), h("dd", {}, value))),
  );
}

/**
 * @param {string[]} titles
 * @param {Content[]} rows
 */
export function table(titles, rows) {
  const head = titles.map((title) => h("th", { scope: "col" }, title));
  return h("table", {}, h("thead", {}, h("tr", {}, head)), h("tbody", {}, rows));
}

/**
 * @param {string | number} key
 * @param {Content[]} cells
 */
export function row(key, ...cells) {
  return h(
    "tr",
    { key },
    cells.map((cell) => h("td", {}, cell)),
  );
}

/**
 * @param {"ul" | "ol"} tag
 * @param {string[]} sentences
 */
export function list(tag, sentences) {
  const items = sentences.map((text) => h("li", {}, prose(text)));
  return items.length > 0 && h(tag, { class: "sentences" }, items);
}

/** @param {number | string} id */
export function osdLink(id) {
  return h("a", { key: id, href: fragment("osd", id) }, `osd.${id}`);
}

/** @param {string} pgid */
export function pgLink(pgid) {
  return h("a", { key: pgid, href: fragment("pg", pgid) }, pgid);
}

/** @param {View[]} items */
export function withCommas(items) {
  return items.length > 0 ? items.map((item, index) => [index > 0 && ", ", item]) : "none";
}

/**
 * A sentence of the monitor's, with its commands set as code and its OSDs and PGs as links.
 * @param {string} text
 */
export function prose(text) {
  return text.split(/(`[^`]+`|\bosd\.\d+\b|(?<=\bPGs? (?:[\da-f.]+, )*)\d+\.[\da-f]+\b)/).map((piece, index) => {
    if (index % 2 === 0) return piece;
    if (piece.startsWith("`")) return h("code", {}, piece.slice(1, -1));
    return piece.startsWith("osd.") ? osdLink(piece.slice("osd.".length)) : pgLink(piece);
  });
}
