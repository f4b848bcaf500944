// The latest epochs and their causes, the newest first.

import { h } from "./dom.js";
import { count, moment } from "./format.js";
import { heading, note, prose } from "./parts.js";

/** Every recovery makes many of these, which would bury what led to it. */
const ROUTINE = ["pg_temp", "up_thru"];
const GRAVE = ["down", "lost", "purge", "out"];

/** @param {EpochEvent[]} events Oldest first. */
export function timeline(events) {
  /** @type {EpochEvent[][]} */
  const runs = [];
  for (const event of events) {
    const run = runs.at(-1);
    if (run && isRoutine(run[0]) && isRoutine(event)) run.push(event);
    else runs.push([event]);
  }
  const entries = runs.reverse().map(entry);
  return [
    heading("Events"),
    entries.length > 0 ? h("ol", { class: "scrolls" }, entries) : note("Nothing has happened yet."),
  ];
}

/** @param {EpochEvent[]} run One epoch, or several routine ones in a row. */
function entry(run) {
  const [first, last] = [run[0], run[run.length - 1]];
  const kinds = [...new Set(run.flatMap((event) => event.causes.map((cause) => cause.kind)))];
  const lines = isRoutine(first)
    ? h(
        "p",
        { class: "note" },
        `${count(run.length, "routine epoch")}${kinds.length > 0 ? `: ${kinds.join(", ")}` : ""}`,
      )
    : first.causes
        .filter(({ kind }) => !ROUTINE.includes(kind))
        .map(({ kind, text }) => h("p", { class: GRAVE.includes(kind) && "grave" }, prose(text)));
  return h(
    "li",
    { key: first.epoch },
    h("small", {}, moment(last.unix_time_ms)),
    h("div", {}, lines),
    h("small", { title: "Epoch" }, `e${last.epoch}`),
  );
}

/** @param {EpochEvent} event */
function isRoutine(event) {
  return event.causes.every(({ kind }) => ROUTINE.includes(kind));
}
