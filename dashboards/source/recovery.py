"""How far a recovery has come, and what led to it."""

from grafana_foundation_sdk.builders.dashboard import Dashboard

from panels import (
    BAD,
    BUSY,
    GOOD,
    PLAIN,
    RISK,
    WARN,
    Answer,
    Line,
    Panel,
    counts,
    graph,
    number,
    page,
    stacked,
    time_left,
    timeline,
    verdict,
)
from promql import DAEMON, check, each_cluster, each_osd, figure, labels, pgs, quantile, rate, total

RECOVERED_BYTES = rate("shoal_recovered_bytes_total")
KINDS = {"recovery": RISK, "backfill": BUSY}


def build() -> Dashboard:
    rows = {
        "Now": [Line(4, now())],
        "Progress": [Line(9, [pgs_by_state(), objects()]), Line(8, work_left()), Line(8, throughput())],
        "What led to it": [Line(8, [osd_states(), up_and_in()]), Line(8, peering())],
    }
    return page("recovery", "How far a recovery has come, when it will end, and what led to it.", rows)


def waiting_for(title: str) -> Panel:
    queued = f"{pgs('recovery_wait', 'backfill_wait')} > 0"
    flagged = f"({queued}) and on {labels(*DAEMON)} ({check('OSDMAP_FLAGS')})"
    return verdict(
        title,
        "The gravest cause among all PGs. `shoal health detail` has each PG's, and `shoal pg explain PG` says more.",
        Answer("An OSD that must return", BAD, f"{pgs('down', 'incomplete', 'stale')} > 0"),
        Answer("A source of unfound objects", BAD, "shoal_objects_unfound > 0"),
        Answer("Room on a full OSD", RISK, check("PG_BACKFILL_FULL", "PG_RECOVERY_FULL")),
        Answer("An unreachable OSD", RISK, check("OSD_UNREACHABLE")),
        Answer("A stalled OSD", RISK, check("SLOW_OPS")),
        Answer("Peering", WARN, f"{pgs('peering', 'activating')} > 0"),
        Answer("Nothing: data is moving", BUSY, f"{pgs('recovering', 'backfilling')} > 0"),
        Answer("A cluster flag, or a slot", WARN, flagged),
        Answer("A reservation slot", WARN, queued),
        Answer("A down OSD to return or go out", WARN, check("OSD_DOWN")),
        Answer("More OSDs", WARN, check("TOO_FEW_OSDS")),
        Answer("See shoal health detail", WARN, check("PG_AVAILABILITY", "PG_DEGRADED", "PG_NOT_CLEAN")),
        Answer("Nothing to recover", GOOD),
    )


def now() -> list[Panel]:
    return [
        waiting_for("Waiting for"),
        time_left("Done in"),
        number(
            "PGs not clean",
            "PGs that lack a copy, have one in the wrong place, or do not serve.",
            "locale",
            {"PGs": figure('shoal_pgs{state!~"(.*[+])?clean([+].*)?"} or 0 * shoal_pgs', operator="sum")},
            from_one=WARN,
            color=GOOD,
        ),
        number(
            "Left to move",
            "Bytes that OSDs have yet to receive.",
            "bytes",
            {"left": figure("shoal_recovery_remaining_bytes")},
            from_one=BUSY,
            color=GOOD,
        ),
    ]


def pgs_by_state() -> Panel:
    colors = {
        ".*clean.*": GOOD,
        ".*remapped.*": "light-blue",
        ".*(degraded|undersized).*": WARN,
        ".*_wait.*": "purple",
        ".*(recovering|backfilling).*": BUSY,
        ".*(peering|activating|toofull).*": RISK,
        ".*(down|incomplete|stale|peered|unfound|inconsistent).*": BAD,
    }
    description = (
        "Every PG is in one state. Green is clean, yellow lacks a copy, purple is queued, blue is moving, "
        "orange is held up, and red needs you."
    )
    query = figure('shoal_pgs > 0 or shoal_pgs{state="active+clean"}', "state")
    return stacked(counts("PGs by state", description, {"{{state}}": query}, colors))


def objects() -> Panel:
    colors = {"degraded": WARN, "misplaced": BUSY, "unfound": BAD}
    return counts(
        "Degraded, misplaced and unfound objects",
        "Degraded copies are missing. Misplaced ones exist, on another OSD than placement wants. "
        "An unfound object is on no running OSD.",
        {name: figure(f"shoal_objects_{name}") for name in colors},
        colors,
    )


def work_left() -> list[Panel]:
    return [
        graph(
            "Bytes left",
            "Bytes that OSDs have yet to receive. It falls in a straight line in a steady recovery.",
            "bytes",
            {"left": figure("shoal_recovery_remaining_bytes")},
        ),
        counts(
            "Objects left",
            "Copies of objects that OSDs have yet to receive.",
            {"left": figure("shoal_recovery_remaining_objects")},
        ),
        graph(
            "Time left",
            "The estimate over time. It has a gap wherever work was left and nothing could move.",
            "s",
            {"left": figure("shoal_recovery_eta_seconds")},
        ),
    ]


def throughput() -> list[Panel]:
    by_kind = "`recovery` replays the log for an OSD that was briefly away, and `backfill` copies whole PGs."
    objects = total(rate("shoal_recovered_objects_total"), "kind")
    panels = [
        graph("Throughput", f"Bytes received. {by_kind}", "Bps", {"{{kind}}": total(RECOVERED_BYTES, "kind")}, KINDS),
        graph("Objects recovered", f"Objects received. {by_kind}", "ops", {"{{kind}}": objects}, KINDS),
        graph(
            "Throughput by receiver",
            "If one OSD receives nearly all of it, that OSD's disk or network sets the pace.",
            "Bps",
            {"osd.{{osd}}": each_osd(RECOVERED_BYTES)},
        ),
    ]
    return [stacked(panel) for panel in panels]


def osd_states() -> Panel:
    return timeline(
        "OSD states",
        "An OSD that is down and in leaves its PGs degraded. Once it is out, they heal on other OSDs. "
        "`shoal events` gives the cause of each change.",
        {"osd.{{osd}}": figure("2 * shoal_osd_in + shoal_osd_up", "osd")},
        {
            0: Answer("down, out", "#808080"),
            1: Answer("up, out", BUSY),
            2: Answer("down, in", BAD),
            3: Answer("up, in", GOOD),
        },
    )


def up_and_in() -> Panel:
    return counts(
        "OSDs up and in",
        "OSDs that run, OSDs that placement gives data to, and all that the osdmap has.",
        {
            "up": figure("shoal_osd_up", operator="sum"),
            "in": figure("shoal_osd_in", operator="sum"),
            "total": figure("shoal_osd_in", operator="count"),
        },
        {"up": GOOD, "in": BUSY, "total": PLAIN},
    )


def peering() -> list[Panel]:
    return [
        counts(
            "Osdmap epoch",
            "Each change to the cluster makes an epoch. If the lines stay apart, a daemon is not getting new maps.",
            {"newest": each_cluster("max", "shoal_osdmap_epoch"), "oldest": each_cluster("min", "shoal_osdmap_epoch")},
        ),
        counts(
            "pg_temp",
            "PGs that their old OSDs serve while the new ones are backfilled.",
            {"PGs": figure("shoal_pg_temp")},
        ),
        graph(
            "Time in each peering step",
            "The 99th percentile, counted as a primary leaves the step. A PG does not serve while it peers.",
            "s",
            {"{{step}}": quantile(0.99, "shoal_peering_step_seconds", "step", only='step!~".*(Recover|Backfill).*"')},
        ),
    ]
