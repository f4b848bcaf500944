// The answers that come first: health, whether the data is safe, and when healing will end.

import { h } from "./dom.js";
import { bytes, count, duration, number, percent } from "./format.js";
import { bar, facts, fullness, heading, list, note, prose, sign } from "./parts.js";
import { groupOf } from "./states.js";
/** @import { Tone } from "./parts.js" */

/** @type {Record<Status["health"], Tone>} */
const HEALTH_TONES = { HEALTH_OK: "good", HEALTH_WARN: "warn", HEALTH_ERR: "error" };

/** @param {Snapshot} snapshot */
export function overview(snapshot) {
  return [health(snapshot), safety(snapshot), recovery(snapshot), capacity(snapshot)];
}

/** @param {Status} status */
export function checks(status) {
  if (status.checks.length === 0) return [];
  const rows = status.checks.map(({ code, severity, summary, detail }) => {
    const mark = h("span", { role: "img", "aria-label": severity }, sign(severity));
    return h(
      "details",
      { key: code },
      h("summary", {}, mark, h("b", {}, code), h("span", {}, summary)),
      list("ul", detail) || note("There is no more detail."),
    );
  });
  return [heading("Health checks"), rows];
}

/** @param {Snapshot} snapshot */
function health({ status: { health, monitors, osds }, pgs }) {
  const clean = pgs.filter((pg) => ["clean", "scrubbing"].includes(groupOf(pg.state))).length;
  return tile(
    "health",
    "Health",
    [sign(HEALTH_TONES[health]), h("span", { role: "status" }, health)],
    facts({
      Monitors: `${monitors.quorum.length} of ${monitors.total} in quorum`,
      OSDs: `${osds.up} of ${osds.total} up, ${osds.in} in`,
      PGs: `${number(clean)} of ${number(pgs.length)} clean`,
    }),
  );
}

/** @param {Snapshot} snapshot */
function safety({ status: { redundancy, objects }, pgs }) {
  const fewest = redundancy.fewest_copies;
  const groups = new Set(pgs.map((pg) => groupOf(pg.state)));
  const isShort = pgs.some((pg) => /degraded|undersized|inconsistent/.test(pg.state));
  /** @type {Tone} */
  let tone = isShort || groups.has("peering") ? "warn" : "good";
  if (fewest === null) tone = "idle";
  if (fewest === 0 || objects.unfound > 0 || groups.has("inactive")) tone = "error";
  const unknown = pgs.length > 0 ? "Not known yet" : "No data";
  const copies = fewest === null ? unknown : [count(fewest, "copy", "copies"), h("small", {}, "at the fewest")];
  return tile("safety", "Is the data safe?", [sign(tone), copies], h("p", {}, prose(redundancy.summary)));
}

/** @param {Snapshot} snapshot */
function recovery({ status: { recovery, objects }, pgs }) {
  const { bytes_done: done, bytes_remaining: left, eta_seconds: eta } = recovery;
  const amiss = Object.entries({ degraded: objects.degraded, misplaced: objects.misplaced })
    .filter(([, copies]) => copies > 0)
    .map(([name, copies]) => `${number(copies)} ${name}`)
    .join(", ");
  const unfound = objects.unfound > 0 && count(objects.unfound, "object");
  if (left === 0 && recovery.objects_remaining === 0) {
    const inactive = pgs.filter((pg) => ["inactive", "peering"].includes(groupOf(pg.state))).length;
    const isWhole = !amiss && !unfound && inactive === 0;
    const rest = facts({ Copies: amiss, Unfound: unfound, "Not active": inactive > 0 && count(inactive, "PG") });
    if (!isWhole) return tile("recovery", "Recovery", "Not moving", rest);
    return tile("recovery", "Recovery", "Nothing to move", note("No copy is missing or misplaced."));
  }
  // Never rounded up to the whole while some is left.
  const ratio = Math.min(done / (done + left), 0.99);
  const isMoving = recovery.bytes_per_second > 0 || recovery.objects_per_second > 0;
  const pace = eta === null ? (isMoving ? "Moving" : "Not moving") : `${duration(Math.max(eta, 1))} left`;
  return tile(
    "recovery",
    "Recovery",
    [pace, left > 0 && [bar(ratio, eta === null ? "idle" : "busy"), h("small", {}, percent(ratio))]],
    facts({
      Rate: `${bytes(recovery.bytes_per_second)}/s, ${count(recovery.objects_per_second, "object")}/s`,
      "To move": `${bytes(left)}, ${count(recovery.objects_remaining, "object")}`,
      Copies: amiss,
      Unfound: unfound,
    }),
  );
}

/** @param {Snapshot} snapshot */
function capacity({ status: { usage, objects }, osds, config }) {
  const ratio = usage.capacity_bytes > 0 ? usage.used_bytes / usage.capacity_bytes : 0;
  const [fullest] = osds.filter((osd) => osd.up).sort((a, b) => b.used_ratio - a.used_ratio);
  return tile(
    "capacity",
    "Capacity",
    [`${percent(ratio)} used`, bar(ratio, fullness(ratio, config))],
    facts({
      Raw: `${bytes(usage.used_bytes)} of ${bytes(usage.capacity_bytes)}`,
      Stored: `${bytes(usage.stored_bytes)}, ${count(objects.total, "object")}`,
      Fullest: fullest && prose(`osd.${fullest.id} at ${percent(fullest.used_ratio)}`),
    }),
  );
}

/**
 * @param {string} id
 * @param {string} title
 * @param {Content} figure
 * @param {Content} rest
 */
function tile(id, title, figure, rest) {
  return h("section", { id }, h("h2", {}, title), h("p", { class: "figure" }, figure), rest);
}
