// Reads the cluster.

import { get } from "./api.js";

/** Most epochs of a recovery are routine, and are folded into a few lines. */
const EVENT_EPOCHS = 200;

/**
 * @param {Snapshot | undefined} earlier
 * @returns {Promise<Snapshot>}
 */
export async function readSnapshot(earlier) {
  // Alone, so that a lost quorum or a bad token costs one request.
  /** @type {Status} */
  const status = await get("status");
  const isSameMap = earlier?.status.cluster === status.cluster && earlier.status.epoch === status.epoch;
  const reads = [
    get("pgs"),
    get("osds"),
    get("reservations"),
    isSameMap ? earlier.pools : get("pools"),
    isSameMap ? earlier.config : get("config"),
    isSameMap ? earlier.events : get(`events?limit=${EVENT_EPOCHS}`).then((body) => body.events),
  ];
  // One failure must not start the next reading while the others are still out.
  await Promise.allSettled(reads);
  const [pgs, osds, reservations, pools, config, events] = await Promise.all(reads);
  return { status, pgs, osds, reservations, pools, config, events };
}
