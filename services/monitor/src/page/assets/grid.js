// A cell for each PG, by pool. A pool is one stop for the Tab key, and arrows move within it.

import { h } from "./dom.js";
import { bytes, count, number } from "./format.js";
import { heading, note, prose } from "./parts.js";
import { fragment, osdsOf } from "./selection.js";
import { GROUPS, groupOf } from "./states.js";

/** The most PGs for cells that show their ids, and for cells of middle size. */
const [LARGE_CELLS, MEDIUM_CELLS] = [256, 2048];

/**
 * @param {Snapshot} snapshot
 * @param {Subject | undefined} subject
 */
export function grid({ pools, pgs, osds }, subject) {
  if (pgs.length === 0) {
    return [heading("Placement groups"), note(prose("There is no pool yet. `shoal pool create NAME` makes one."))];
  }
  const size = pgs.length <= LARGE_CELLS ? "large" : pgs.length <= MEDIUM_CELLS ? "medium" : "small";
  const chosen = subject?.kind === "pg" ? subject.name : undefined;
  const holders = new Set(osdsOf(subject, osds).map((osd) => osd.id));

  /** @param {Pg} pg */
  const cell = ({ pgid, state, up, acting }) => {
    const isElsewhere = holders.size > 0 && ![...up, ...acting].some((id) => id !== null && holders.has(id));
    const attributes = {
      key: pgid,
      id: `pg-${pgid}`,
      class: `pg ${groupOf(state)}${isElsewhere ? " elsewhere" : ""}`,
      role: "option",
      title: `${pgid} ${state}`,
      "aria-selected": pgid === chosen,
    };
    return h("div", attributes, size === "large" && h("span", { "aria-hidden": true }, pgid.split(".")[1]));
  };

  /** @param {Pool} pool */
  const section = ({ id, name, size: copies, min_size }) => {
    const own = pgs.filter((pg) => pg.pgid.startsWith(`${id}.`));
    const sum = (/** @type {"objects" | "bytes"} */ field) => own.reduce((total, pg) => total + pg[field], 0);
    const shape = `pool ${id} · size ${copies}, min_size ${min_size} · ${count(own.length, "PG")}`;
    const attributes = {
      class: `cells ${size}`,
      role: "listbox",
      tabindex: 0,
      "aria-label": `PGs of pool ${name}`,
      "aria-activedescendant": own.some((pg) => pg.pgid === chosen) && `pg-${chosen}`,
    };
    return h(
      "div",
      { key: id, class: "pool" },
      h("h3", {}, name, h("small", {}, `${shape} · ${count(sum("objects"), "object")}, ${bytes(sum("bytes"))}`)),
      h("div", attributes, own.map(cell)),
    );
  };
  return [heading("Placement groups", legend(pgs, chosen)), pools.map(section)];
}

/** @param {HTMLElement} panel */
export function listenToGrid(panel) {
  panel.addEventListener("click", ({ target }) => {
    const cell = target instanceof Element && target.closest("[role=option]");
    if (cell) location.assign(fragmentOf(cell));
  });
  panel.addEventListener("keydown", (event) => {
    const box = event.target;
    if (!(box instanceof HTMLElement) || box.role !== "listbox") return;
    if (event.altKey || event.ctrlKey || event.metaKey) return;
    const cell = cellAfter(event.key, box);
    if (!cell) return;
    event.preventDefault();
    location.replace(fragmentOf(cell));
  });
}

export function revealSelectedCell() {
  document.querySelector(".cells [aria-selected]")?.scrollIntoView({ block: "nearest" });
}

/**
 * Each entry leads to the next PG of its group, which finds the one bad PG among thousands.
 * @param {Pg[]} pgs
 * @param {string | undefined} chosen
 */
function legend(pgs, chosen) {
  const entries = Object.entries(GROUPS).map(([group, label]) => {
    const members = pgs.filter((pg) => groupOf(pg.state) === group);
    if (members.length === 0) return undefined;
    const next = members[(members.findIndex((pg) => pg.pgid === chosen) + 1) % members.length];
    return h(
      "a",
      { key: group, href: fragment("pg", next.pgid), title: "Select the next of these" },
      h("i", { class: `pg ${group}` }),
      `${label} `,
      h("b", {}, number(members.length)),
    );
  });
  return h("nav", { class: "legend", "aria-label": "PGs by state" }, entries);
}

/**
 * @param {string} key
 * @param {HTMLElement} box
 */
function cellAfter(key, box) {
  const cells = [...box.children];
  const at = cells.findIndex((cell) => cell.ariaSelected === "true");
  const columns = getComputedStyle(box).gridTemplateColumns.split(" ").length;
  if (key === "Home" || key === "End") return cells.at(key === "Home" ? 0 : -1);
  const step = { ArrowLeft: -1, ArrowRight: 1, ArrowUp: -columns, ArrowDown: columns, Enter: 0, " ": 0 }[key];
  if (step === undefined) return undefined;
  return at < 0 ? cells[0] : (cells[at + step] ?? cells[at]);
}

/** @param {Element} cell */
function fragmentOf(cell) {
  return fragment("pg", cell.id.slice("pg-".length));
}
