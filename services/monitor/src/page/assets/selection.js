// What is selected lives in the URL's fragment, such as `#pg=1.2a`, so that it can be linked to.

/** @returns {Subject | undefined} */
export function selected() {
  const [kind, name] = [...new URLSearchParams(location.hash.slice(1))][0] ?? [];
  // A PG's id becomes part of a request's path.
  if (kind === "pg") return /^\d+\.[\da-f]+$/.test(name) ? { kind, name } : undefined;
  return kind === "osd" || kind === "host" || kind === "zone" ? { kind, name } : undefined;
}

/**
 * @param {Subject["kind"]} kind
 * @param {string | number} name
 */
export function fragment(kind, name) {
  return `#${new URLSearchParams({ [kind]: String(name) })}`;
}

/** A fragment that names no element leaves the page scrolled as it is, which an empty one does not. */
export const NOTHING = "#none";

/**
 * The OSDs that an OSD, a host or a zone stands for.
 * @param {Subject | undefined} subject
 * @param {Osd[]} osds
 */
export function osdsOf(subject, osds) {
  if (!subject || subject.kind === "pg") return [];
  const field = subject.kind === "osd" ? "id" : subject.kind;
  return osds.filter((osd) => String(osd[field]) === subject.name);
}

/**
 * @param {Subject | undefined} subject
 * @param {Pg[]} pgs
 */
export function pgOf(subject, pgs) {
  return subject?.kind === "pg" ? pgs.find((pg) => pg.pgid === subject.name) : undefined;
}
