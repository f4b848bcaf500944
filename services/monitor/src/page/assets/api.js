// Requests to the monitor that served the page, and the token that they carry.

/** Longer than a monitor waits for a quorum, so that it can say that it has none. */
const PATIENCE_MS = 15_000;
/** Clusters behind one proxy share an origin, and so a storage. */
const TOKEN_KEY = `shoal token ${location.pathname}`;

let token = withStorage((storage) => storage.getItem(TOKEN_KEY)) ?? null;

export class ApiError extends Error {
  /**
   * @param {string} code The API's own; or `no_answer`; or `superseded` if the token has changed.
   * @param {string} message
   */
  constructor(code, message) {
    super(message);
    this.code = code;
  }
}

export function hasToken() {
  return token !== null;
}

/** @param {string | null} value */
export function setToken(value) {
  token = value;
  withStorage((storage) => (value === null ? storage.removeItem(TOKEN_KEY) : storage.setItem(TOKEN_KEY, value)));
}

/**
 * @param {string} route What follows `/v1/`.
 * @returns {Promise<any>}
 */
export async function get(route) {
  const sent = token;
  const response = await fetch(`v1/${route}`, {
    headers: sent === null ? {} : { Authorization: `Bearer ${sent}` },
    cache: "no-store",
    redirect: "error",
    signal: AbortSignal.timeout(PATIENCE_MS),
  }).catch(() => undefined);
  const body = await response?.json().catch(() => undefined);
  if (sent !== token) throw new ApiError("superseded", "the token has changed");
  if (response?.ok && body) return body;
  if (body?.error?.code) throw new ApiError(body.error.code, body.error.message);
  const cause = response && !response.ok ? `a proxy gave status ${response.status}` : "the request failed or timed out";
  throw new ApiError("no_answer", `${cause}; check the monitor and any port-forward, or open another monitor's page`);
}

/**
 * A browser may forbid storage. The token then lasts until the page is loaded again.
 * @template T
 * @param {(storage: Storage) => T} use
 */
function withStorage(use) {
  try {
    return use(sessionStorage);
  } catch {
    return undefined;
  }
}
