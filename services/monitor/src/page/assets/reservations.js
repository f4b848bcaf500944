// Who holds each OSD's slots for healing, and who is queued for them.

import { h } from "./dom.js";
import { count, duration, number } from "./format.js";
import { heading, note, osdLink, pgLink, row, table } from "./parts.js";
import { fragment } from "./selection.js";
import { groupOf } from "./states.js";

/** Of the holders, and of the queue, in a row of the panel. */
const MOST_CHIPS = 5;
/** Of one reserver, in the inspector. */
const MOST_ROWS = 100;

/**
 * @param {Snapshot} snapshot
 * @param {Subject | undefined} subject
 */
export function reservations({ reservations: all, pgs }, subject) {
  const busy = all.filter((it) => isBusy(it.local_reservations) || isBusy(it.remote_reservations));
  if (busy.length === 0) return [heading("Reservations"), note("No PG holds a slot for healing, or waits for one.")];
  const chosen = subject?.kind === "pg" ? subject.name : undefined;
  const states = new Map(pgs.map((pg) => [pg.pgid, pg.state]));

  /** @param {Reservation} reservation */
  const chip = ({ item, kind, prio }) => {
    const state = states.get(item) ?? "unknown";
    const attributes = {
      key: item,
      class: `pg ${groupOf(state)}`,
      href: fragment("pg", item),
      title: `${state}; ${kind} at priority ${prio}`,
      "aria-current": item === chosen,
    };
    return h("a", attributes, item);
  };

  /** @param {Reservation[]} items */
  const chips = (items) => [
    items.slice(0, MOST_CHIPS).map(chip),
    items.length > MOST_CHIPS && h("small", {}, `+${number(items.length - MOST_CHIPS)}`),
  ];

  /** @param {Reserver} reserver */
  const cells = (reserver) => {
    const used = h("small", { key: "used" }, `${reserver.in_progress.length}/${reserver.max_allowed}`);
    return [[used, chips(reserver.in_progress)], chips(queueOf(reserver))].map((it) =>
      h("div", { class: "chips" }, it),
    );
  };

  const rows = busy.map(({ osd, local_reservations: local, remote_reservations: remote }) =>
    row(osd, osdLink(osd), ...cells(local), ...cells(remote)),
  );
  const idle = all.length - busy.length;
  return [
    heading(
      "Reservations",
      note(
        `To heal, a PG takes a slot on its primary, then remote ones${idle > 0 ? ` · ${count(idle, "idle OSD")} not shown` : ""}`,
      ),
    ),
    h("div", { class: "scrolls" }, table(["OSD", "Local slots", "Local queue", "Remote slots", "Remote queue"], rows)),
  ];
}

/**
 * One reserver in full, in the order of service.
 * @param {string} title
 * @param {Reserver} reserver
 */
export function reserverInFull(title, reserver) {
  if (!isBusy(reserver)) return undefined;
  const held = reserver.in_progress.length;
  const all = [...reserver.in_progress, ...queueOf(reserver)];
  const rows = all.slice(0, MOST_ROWS).map(({ item, kind, prio, seconds }, index) => {
    const place = index < held ? "holds" : number(index - held + 1);
    return row(item, place, pgLink(item), kind, String(prio), duration(seconds));
  });
  return [
    h("h3", {}, title, h("small", {}, `${held} of ${count(reserver.max_allowed, "slot")} held`)),
    table(["Place", "PG", "For", "Priority", "Time"], rows),
    all.length > MOST_ROWS && note(`And ${number(all.length - MOST_ROWS)} more.`),
  ];
}

/** @param {Reserver} reserver */
function queueOf(reserver) {
  return reserver.queues.flatMap((queue) => queue.items);
}

/** @param {Reserver} reserver */
function isBusy(reserver) {
  return reserver.in_progress.length > 0 || queueOf(reserver).length > 0;
}
