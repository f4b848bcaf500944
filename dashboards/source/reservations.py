"""What paces recovery on each OSD: its two reservers, and its recovery ops."""

from grafana_foundation_sdk.builders.dashboard import Dashboard

import promql
from panels import SCOPE, WARN, Line, Panel, counts, graph, number, page, variable
from promql import each_cluster, rate, total

LEGEND = "osd.{{osd}}"
RESERVERS = {"local": "PGs that the OSD leads", "remote": "PGs that send data to the OSD"}


def build() -> Dashboard:
    rows = {
        "Now": [Line(4, now())],
        "Slots": [*(Line(8, reserver(*it)) for it in RESERVERS.items()), Line(8, contention())],
        "Recovery ops": [Line(8, rops())],
    }
    osds = variable("osd", "OSD", f"shoal_osd_info{{{SCOPE}}}").multi(True).include_all(True).all_value(".*")
    description = "The reservation slots and recovery ops (rops) of each OSD, which set the pace of a recovery."
    return page("reservations", description, rows).with_variable(osds)


def each_osd(query: str, *by: str) -> str:
    return promql.each_osd(query, *by, only='osd=~"$osd"')


def limit(metric: str) -> str:
    return each_cluster("max", each_osd(metric))


def slow_end(histogram: str) -> str:
    return f"histogram_quantile(0.99, {each_osd(rate(histogram + '_bucket'), 'le')})"


def slots(reserver: str, state: str) -> str:
    return each_osd(f'shoal_reservations{{reserver="{reserver}", state="{state}"}}')


def now() -> list[Panel]:
    return [
        number(
            "Slots held",
            "A PG heals once it has a local slot on its primary, and a remote one on each OSD that takes part.",
            "locale",
            {name: total(slots(name, "granted")) for name in RESERVERS},
        ),
        number(
            "Waiting for a slot",
            "Requests in the reservers' queues. `shoal pg explain PG` gives one's place, and who holds the slot.",
            "locale",
            {name: total(slots(name, "queued")) for name in RESERVERS},
            from_one=WARN,
        ),
        number(
            "Rops running",
            "Recovery ops (rops) carry objects to the OSDs that lack them.",
            "locale",
            {"rops": total(each_osd("shoal_rops_active"))},
        ),
        number(
            "Limits of each OSD",
            "`osd_max_backfills` for each of its two reservers, and `osd_recovery_max_active`. "
            "`shoal config set` changes them at once.",
            "none",
            {"slots": limit("shoal_reservations_limit"), "rops": limit("shoal_rops_limit")},
        ),
    ]


def reserver(name: str, users: str) -> list[Panel]:
    return [
        counts(
            f"{name.capitalize()} slots held",
            f"Slots held by {users}. The limit is `osd_max_backfills`.",
            {LEGEND: slots(name, "granted"), "limit": limit("shoal_reservations_limit")},
        ),
        counts(
            f"{name.capitalize()} queue",
            f"Waiting {users}. The OSD with the longest queue is likely to finish last.",
            {LEGEND: slots(name, "queued")},
        ),
    ]


def contention() -> list[Panel]:
    return [
        graph(
            "Wait for a slot",
            "The 99th percentile, counted as a slot is granted.",
            "s",
            {LEGEND: slow_end("shoal_reservation_wait_seconds")},
        ),
        graph(
            "Rejections",
            "Requests for a slot that were refused for want of room. The PG asks again after "
            "`osd_backfill_retry_interval`.",
            "ops",
            {LEGEND: each_osd(rate("shoal_reservation_rejections_total"))},
        ),
        graph(
            "Preemptions",
            "Slots taken from one PG for a more urgent one, such as a PG with fewer copies.",
            "ops",
            {LEGEND + " {{reserver}}": each_osd(rate("shoal_reservation_preemptions_total"), "reserver")},
        ),
    ]


def rops() -> list[Panel]:
    return [
        counts(
            "Active rops",
            "Recovery ops that each OSD runs as a primary. The limit is `osd_recovery_max_active`.",
            {LEGEND: each_osd("shoal_rops_active"), "limit": limit("shoal_rops_limit")},
        ),
        graph(
            "Rop rate", "Recovery ops a second on each primary.", "ops", {LEGEND: each_osd(rate("shoal_rops_total"))}
        ),
        graph(
            "Rop duration",
            "The 99th percentile. It grows with the size of objects, and with a slow disk or network at either end.",
            "s",
            {LEGEND: slow_end("shoal_rop_seconds")},
        ),
    ]
