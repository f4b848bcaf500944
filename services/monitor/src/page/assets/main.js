// Holds what is known of the cluster, keeps it current, and draws it.

import { ApiError, hasToken, setToken } from "./api.js";
import { askForToken, isAsking, listenForToken, showConnection } from "./connection.js";
import { byId, show } from "./dom.js";
import { timeline } from "./events.js";
import { sentence } from "./format.js";
import { grid, listenToGrid, revealSelectedCell } from "./grid.js";
import { inspector, investigate } from "./inspector.js";
import { topology } from "./osds.js";
import { checks, overview } from "./overview.js";
import { Poll } from "./poll.js";
import { reservations } from "./reservations.js";
import { NOTHING, selected } from "./selection.js";
import { readSnapshot } from "./snapshot.js";

/** OSDs report once a second. */
const PAUSE_MS = 1000;
/** A forecast places every PG anew. */
const FORECAST_PAUSE_MS = 5000;
/** How long a reading may be overdue before the last one stops counting as live. */
const GRACE_MS = 4000;

/** @type {Snapshot | undefined} */
let snapshot;
let readAt = 0;
/** @type {ApiError | undefined} */
let failure;
/** @type {Finding | undefined} */
let finding;

const clusterPoll = new Poll(readCluster, () => PAUSE_MS);
const subjectPoll = new Poll(readSubject, () => (selected()?.kind === "pg" ? PAUSE_MS : FORECAST_PAUSE_MS));

listenToGrid(byId("pgs"));
listenForToken((token) => {
  setToken(token);
  clusterPoll.now();
});
byId("forget").addEventListener("click", () => lock(""));
addEventListener("keydown", ({ key }) => key === "Escape" && selected() && location.assign(NOTHING));
addEventListener("hashchange", () => {
  const hadFocus = byId("inspector").contains(document.activeElement);
  finding = undefined;
  draw();
  // The link that was followed has just gone with the old content.
  if (hadFocus) byId("inspector").focus();
  if (byId("pgs").contains(document.activeElement)) revealSelectedCell();
  subjectPoll.now();
});
document.addEventListener("visibilitychange", drawConnection);
setInterval(drawConnection, PAUSE_MS);
drawConnection();
clusterPoll.now();

async function readCluster() {
  if (isAsking()) return;
  try {
    const isResuming = !snapshot || failure;
    snapshot = await readSnapshot(snapshot);
    [readAt, failure] = [Date.now(), undefined];
    if (isResuming) subjectPoll.now();
  } catch (error) {
    failure = triage(error);
  }
  draw();
}

async function readSubject() {
  const [subject, asked] = [selected(), location.hash];
  if (!snapshot || !subject || failure) return;
  const found = await investigate(snapshot, subject).catch((error) => {
    const cause = triage(error);
    return cause && { failure: sentence(cause.message) };
  });
  if (!snapshot || asked !== location.hash) return;
  finding = found;
  show("inspector", inspector(snapshot, subject, finding));
}

/**
 * Deals with an error that is about the token, and gives any other back.
 * @param {unknown} error
 */
function triage(error) {
  if (!(error instanceof ApiError)) throw error;
  if (error.code === "unauthorized") lock(hasToken() ? sentence(error.message) : "");
  else if (error.code === "forbidden") lock(`That token may not read the cluster's state. ${sentence(error.message)}`);
  else if (error.code !== "superseded") return error;
  return undefined;
}

/**
 * Drops the token, and all that was read with it.
 * @param {string} reason
 */
function lock(reason) {
  setToken(null);
  snapshot = failure = finding = undefined;
  askForToken(reason);
  draw();
}

function draw() {
  const subject = selected();
  byId("cluster").hidden = !snapshot;
  byId("inspector").classList.toggle("open", Boolean(subject));
  show("overview", snapshot && overview(snapshot));
  show("checks", snapshot && checks(snapshot.status));
  show("pgs", snapshot && grid(snapshot, subject));
  show("osds", snapshot && topology(snapshot, subject));
  show("reservations", snapshot && reservations(snapshot, subject));
  show("inspector", snapshot && inspector(snapshot, subject, finding));
  show("events", snapshot && timeline(snapshot.events));
  drawConnection();
}

function drawConnection() {
  // A hidden tab is read seldom, on purpose. It is late from when it comes back until it is read.
  const isLate = !document.hidden && Date.now() - readAt > Math.max(clusterPoll.pauseMs, PAUSE_MS) + GRACE_MS;
  showConnection({ status: snapshot?.status, readAt, failure, isLate });
}
