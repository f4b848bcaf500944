// Sorts the many states of a PG into a few groups, each with a colour and a mark in states.css.

/** In the order of the legend. */
export const GROUPS = {
  clean: "Clean",
  scrubbing: "Scrubbing",
  healing: "Healing",
  misplaced: "Misplaced",
  queued: "Degraded, queued",
  degraded: "Degraded",
  peering: "Peering",
  stuck: "Needs help",
  inactive: "Not serving",
};

/** @typedef {keyof typeof GROUPS} Group */

/** @type {Map<string, Group>} */
const known = new Map();

/** @param {string} state Such as `active+undersized+degraded`. */
export function groupOf(state) {
  const group = known.get(state) ?? classify(state.split("+"));
  known.set(state, group);
  return group;
}

/**
 * @param {string[]} conditions
 * @returns {Group}
 */
function classify(conditions) {
  const has = (/** @type {string[]} */ ...any) => any.some((it) => conditions.includes(it));
  if (has("stale", "down", "incomplete")) return "inactive";
  if (has("peering", "activating")) return "peering";
  if (!has("active")) return "inactive";
  if (has("inconsistent", "recovery_unfound", "recovery_toofull", "backfill_toofull")) return "stuck";
  if (has("recovering", "backfilling")) return "healing";
  if (has("degraded", "undersized")) return has("recovery_wait", "backfill_wait") ? "queued" : "degraded";
  if (!has("clean")) return "misplaced";
  return has("scrubbing") ? "scrubbing" : "clean";
}
