// The OSDs by zone and host, with their fullness.

import { h } from "./dom.js";
import { bytes, count, percent } from "./format.js";
import { bar, fullness, heading, note, prose, sign } from "./parts.js";
import { fragment, osdsOf, pgOf } from "./selection.js";

const NAME_ORDER = new Intl.Collator("en", { numeric: true });

/**
 * @param {Snapshot} snapshot
 * @param {Subject | undefined} subject
 */
export function topology({ osds, pgs, config }, subject) {
  if (osds.length === 0) {
    return [heading("OSDs"), note(prose("No OSD has joined yet. `shoal osd --data DIR` starts one."))];
  }
  const pg = pgOf(subject, pgs);
  const marked = new Set(pg ? [...pg.up, ...pg.acting] : osdsOf(subject, osds).map((osd) => osd.id));

  /** @param {Osd} osd */
  const line = (osd) => {
    const tone = fullness(osd.used_ratio, config);
    const attributes = {
      key: osd.id,
      class: `osd${marked.has(osd.id) ? " marked" : ""}`,
      href: fragment("osd", osd.id),
      title: `${bytes(osd.used_bytes)} of ${bytes(osd.capacity_bytes)}${osd.up ? "" : ", when it last reported"}`,
    };
    return h(
      "a",
      attributes,
      sign(osd.up ? (osd.in ? "good" : "idle") : "error"),
      h("span", {}, `osd.${osd.id}`),
      h(
        "span",
        { class: "use" },
        !(osd.up && osd.in) && h("em", {}, standing(osd)),
        osd.up && bar(osd.used_ratio, tone),
      ),
      h(osd.up ? "span" : "small", { class: "amount" }, tone !== "idle" && sign(tone), percent(osd.used_ratio)),
      h("small", { class: "amount" }, count(osd.pgs, "PG")),
    );
  };

  const zones = groupBy(osds, "zone").map(([zone, inZone]) => {
    const hosts = groupBy(inZone, "host").map(([host, onHost]) =>
      h("div", { key: host, class: "host" }, h("h4", {}, placeLink("host", host)), onHost.map(line)),
    );
    const up = `${inZone.filter((osd) => osd.up).length} of ${inZone.length} up`;
    const title = h("h3", {}, placeLink("zone", zone), h("small", {}, `zone · ${up}`));
    return h("div", { key: zone }, title, h("div", { class: "hosts" }, hosts));
  });
  const hint = pg ? `Those of PG ${pg.pgid} are marked` : "Select an OSD, a host or a zone for a forecast of its loss";
  return [heading("OSDs", note(hint)), h("div", { class: "zones" }, zones)];
}

/** @param {Osd} osd */
export function standing(osd) {
  return `${osd.up ? "up" : "down"}, ${osd.in ? "in" : "out"}`;
}

/**
 * @param {"host" | "zone"} kind
 * @param {string} name
 */
export function placeLink(kind, name) {
  return h("a", { href: fragment(kind, name) }, name || "(unnamed)");
}

/**
 * @param {Osd[]} osds
 * @param {"host" | "zone"} field
 * @returns {[string, Osd[]][]}
 */
function groupBy(osds, field) {
  const names = [...new Set(osds.map((osd) => osd[field]))].sort(NAME_ORDER.compare);
  return names.map((name) => [name, osds.filter((osd) => osd[field] === name)]);
}
