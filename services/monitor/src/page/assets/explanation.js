// Why a PG is as it is, as `shoal pg explain` says it.

import { h } from "./dom.js";
import { bytes, count, duration } from "./format.js";
import { facts, list, osdLink, prose, withCommas } from "./parts.js";
import { groupOf } from "./states.js";

/**
 * @param {Explanation} explanation
 * @param {Pg | undefined} pg
 */
export function explained({ state, summary, details, safety, advice, up, acting, seconds, bytes_remaining }, pg) {
  const conditions = state.split(/(?<=\+)/).map((condition) => [condition, h("wbr")]);
  return [
    h("p", { class: "state" }, h("i", { class: `pg ${groupOf(state)}` }), h("span", {}, conditions)),
    h("p", { class: "verdict" }, prose(summary)),
    list("ul", [safety, ...details]),
    advice.length > 0 && [h("h3", {}, "What to do"), list("ol", advice)],
    facts({
      Up: withCommas(up.map(osdOrHole)),
      Acting: withCommas(acting.map(osdOrHole)),
      Holds: pg && `${bytes(pg.bytes)}, ${count(pg.objects, "object")}`,
      "To move": bytes_remaining > 0 && bytes(bytes_remaining),
      "At this step": seconds > 0 && duration(seconds),
    }),
  ];
}

/** @param {number | null} id Null for a shard that no OSD has. */
function osdOrHole(id) {
  return id === null ? h("em", {}, "none") : osdLink(id);
}
