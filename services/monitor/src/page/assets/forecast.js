// An OSD, a host or a zone: what it holds, and what its loss would do, as `shoal what-if` says it.

import { h } from "./dom.js";
import { bytes, count, number, percent, sentence } from "./format.js";
import { placeLink, standing } from "./osds.js";
import { bar, facts, fullness, list, osdLink, prose, row, sign, table, withCommas } from "./parts.js";

const FULLEST_SHOWN = 5;

/** @param {Osd[]} osds At least one. */
export function described(osds) {
  const sum = (/** @type {"used_bytes" | "capacity_bytes" | "pgs" | "primary_pgs"} */ field) =>
    osds.reduce((total, osd) => total + osd[field], 0);
  const only = osds.length === 1 ? osds[0] : undefined;
  const places = (/** @type {"host" | "zone"} */ kind) => {
    const names = [...new Set(osds.map((osd) => osd[kind]))];
    return names.length === 1 && placeLink(kind, names[0]);
  };
  return facts({
    State: only && `${standing(only)}${only.reweight < 1 ? `, reweighted to ${only.reweight.toFixed(2)}` : ""}`,
    OSDs: !only && withCommas(osds.map((osd) => osdLink(osd.id))),
    Host: places("host"),
    Zone: places("zone"),
    Seat: only?.seat,
    Used: `${bytes(sum("used_bytes"))} of ${bytes(sum("capacity_bytes"))}`,
    PGs: `${count(sum("pgs"), "copy", "copies")}, ${number(sum("primary_pgs"))} as primary`,
  });
}

/**
 * @param {WhatIf} forecast
 * @param {Config} config
 */
export function foreseen({ summary, osds, ok_to_stop: { safe, reason } }, config) {
  const fullest = osds
    .filter((osd) => osd.in)
    .sort((a, b) => b.used_ratio - a.used_ratio)
    .slice(0, FULLEST_SHOWN)
    .map(({ id, used_ratio: ratio, used_ratio_now: now }) =>
      row(id, osdLink(id), percent(now), percent(ratio), bar(ratio, fullness(ratio, config))),
    );
  return [
    h("h3", {}, "If it stopped"),
    h("p", { class: "verdict" }, sign(safe ? "good" : "error"), safe ? "It is OK to stop." : "It is not OK to stop."),
    h("p", {}, prose(sentence(reason))),
    h("h3", {}, "If it were lost, and marked out"),
    list("ul", summary),
    fullest.length > 0 && table(["Fullest", "Now", "After", ""], fullest),
  ];
}
