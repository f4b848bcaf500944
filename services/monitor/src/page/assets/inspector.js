// The panel about whatever is selected.

import { get } from "./api.js";
import { h } from "./dom.js";
import { explained } from "./explanation.js";
import { described, foreseen } from "./forecast.js";
import { heading, note } from "./parts.js";
import { reserverInFull } from "./reservations.js";
import { NOTHING, osdsOf, pgOf } from "./selection.js";

const TITLES = { pg: "PG ", osd: "osd.", host: "Host ", zone: "Zone " };

/**
 * @param {Snapshot} snapshot
 * @param {Subject} subject
 * @returns {Promise<Finding | undefined>}
 */
export async function investigate(snapshot, subject) {
  if (pgOf(subject, snapshot.pgs)) return { explanation: await get(`pgs/${subject.name}/explain`) };
  const ids = osdsOf(subject, snapshot.osds).map((osd) => osd.id);
  return ids.length > 0 ? { forecast: await get(`what-if?down=${ids}&out=${ids}`) } : undefined;
}

/**
 * @param {Snapshot} snapshot
 * @param {Subject | undefined} subject
 * @param {Finding | undefined} finding
 */
export function inspector(snapshot, subject, finding) {
  if (!subject) {
    const hint = "Select a PG to learn what it waits for, or an OSD, a host or a zone to see what its loss would do.";
    return [heading("Explain"), note(hint)];
  }
  const close = h("a", { class: "close", href: NOTHING, title: "Escape" }, "Close");
  const content = h(
    "div",
    { key: `${subject.kind} ${subject.name}`, class: "finding" },
    body(snapshot, subject, finding),
  );
  return [heading(TITLES[subject.kind] + subject.name, close), content];
}

/**
 * @param {Snapshot} snapshot
 * @param {Subject} subject
 * @param {Finding | undefined} finding
 */
function body(snapshot, subject, finding) {
  const [pg, osds] = [pgOf(subject, snapshot.pgs), osdsOf(subject, snapshot.osds)];
  const pending = note(finding?.failure ?? "Asking the monitor…");
  if (pg) return finding?.explanation ? explained(finding.explanation, pg) : pending;
  if (osds.length === 0) return note("The cluster has none of that name.");
  const slots = subject.kind === "osd" && snapshot.reservations.find((it) => it.osd === osds[0].id);
  return [
    described(osds),
    finding?.forecast ? foreseen(finding.forecast, snapshot.config) : pending,
    slots && [
      reserverInFull("Local reservations", slots.local_reservations),
      reserverInFull("Remote reservations", slots.remote_reservations),
    ],
  ];
}
