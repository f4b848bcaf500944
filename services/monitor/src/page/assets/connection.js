// Says whether what is shown is live, and asks for a token when the monitor wants one.

import { hasToken } from "./api.js";
import { byId, h, show } from "./dom.js";
import { duration, moment, sentence } from "./format.js";
import { prose, sign } from "./parts.js";
/** @import { ApiError } from "./api.js" */

/** @type {Record<string, string | undefined>} */
const HEADLINES = {
  no_answer: "The monitor does not answer.",
  no_quorum: "The monitor has no quorum.",
  https_required: "This monitor needs HTTPS.",
};

/**
 * @param {object} connection
 * @param {Status | undefined} connection.status The latest that was read.
 * @param {number} connection.readAt When that was.
 * @param {ApiError | undefined} connection.failure Of the latest reading.
 * @param {boolean} connection.isLate
 */
export function showConnection({ status, readAt, failure, isLate }) {
  const isOld = Boolean(status && (failure || isLate));
  document.title = status ? `${isOld ? "Not live" : status.health} · Shoal` : "Shoal";
  byId("cluster").classList.toggle("old", isOld);
  byId("forget").hidden = !hasToken();
  show("identity", status && `cluster ${status.cluster} · epoch ${status.epoch}`);
  if (isOld) show("pulse", sign("error"), `Not live for ${duration((Date.now() - readAt) / 1000)}`);
  else if (status) show("pulse", sign("good"), `Live · ${moment(readAt)}`);
  else show("pulse", !isAsking() && "Connecting…");

  const headline = failure ? (HEADLINES[failure.code] ?? "The monitor gives no status.") : "Waiting for the monitor.";
  const age = status && ` What is shown is from ${moment(readAt)}, and may no longer be true.`;
  const words = [h("b", {}, headline), failure && [" ", prose(sentence(failure.message))], age];
  show("trouble", (failure || isOld) && h("p", {}, words));
}

export function isAsking() {
  return !byId("entry").hidden;
}

/** @param {string} reason Why the last token will not do, if there was one. */
export function askForToken(reason) {
  byId("entry").hidden = false;
  byId("cleartext").hidden = isSecureContext;
  show("refusal", prose(reason));
  byId("token").focus();
}

/** @param {(token: string) => void} use */
export function listenForToken(use) {
  const input = /** @type {HTMLInputElement} */ (byId("token"));
  byId("entry").addEventListener("submit", (event) => {
    event.preventDefault();
    const token = input.value.trim();
    input.value = "";
    if (!/^[!-~]{1,1024}$/.test(token)) {
      return askForToken("That is no token: one has up to 1,024 printable ASCII characters, and no space.");
    }
    byId("entry").hidden = true;
    use(token);
  });
}
