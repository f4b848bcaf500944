"""Takes a cluster through failure and healing while Prometheus watches, and then looks at what it saw."""

import json
import math
import random
import re
import time
import unittest
from collections.abc import Iterator
from contextlib import contextmanager

from cluster import Cluster
from prometheus import ALERTS, BARE, CHART, QUERIES, S3_QUERIES, Prometheus, Query
from tools import wait_for

PGS = 16
OBJECT_BYTES = 64 << 10
BATCH = 160
OBJECTS = 3 * BATCH
SHOAL = 'release="shoal"'
# They must leave zero, and come back to it.
MOVING = {
    "recovery": [
        "Waiting for",
        "Done in",
        "PGs not clean",
        "Left to move",
        "Degraded, misplaced and unfound objects",
        "Bytes left",
        "Objects left",
        "Time left",
        "Throughput",
        "Objects recovered",
        "Throughput by receiver",
        "pg_temp",
    ],
    "reservations": [
        "Slots held",
        "Waiting for a slot",
        "Local slots held",
        "Local queue",
        "Remote slots held",
        "Remote queue",
        "Rejections",
        "Preemptions",
        "Rop rate",
    ],
    "overview": ["Is my data safe?", "What is recovery waiting for?", "When will it be done?", "Client throughput"],
}
EXPECTED_ALERTS = {
    "ShoalOsdDown",
    "ShoalPgDegraded",
    "ShoalMonDown",
    "ShoalObjectMisplaced",
    "ShoalPgBackfillFull",
    "ShoalPgAvailability",
    "ShoalOsdmapFlags",
}
# A scrape may or may not fall in the moment for which these hold.
PASSING_ALERTS = {
    "ShoalPgNotClean",
    "ShoalRecoveryStalled",
    "ShoalOsdNotScraped",
    "ShoalOsdUnreachable",
    "ShoalOsdBackfillfull",
    "ShoalSlowOps",
}


def is_moving(query: Query) -> bool:
    return query.panel in MOVING[query.board] and query.legend not in ("limit", "unfound")


def panel(board: str, title: str) -> Query:
    (query,) = (query for query in QUERIES if (query.board, query.panel) == (board, title))
    return query


class Story:
    """Each act goes on only once Prometheus has seen it, so nothing rests on how fast the machine is."""

    def __init__(self, cluster: Cluster) -> None:
        self.cluster, self.prometheus = cluster, Prometheus(cluster)
        self.names: list[str] = []
        # Bytes, by OSD and by the kind of healing that brought them.
        self.gained: dict[tuple[str, str], int] = {}
        self.start = math.ceil(time.time())
        self.absent_when_fresh = self.absent_series()
        cluster.call("POST /v1/osds/4/out")
        cluster.create_pool(pg_num=PGS)
        self.write()
        cluster.get(self.names)
        self.prometheus.wait_for(f'sum(shoal_client_bytes_total{{op="read", {SHOAL}}}) >= {BATCH * OBJECT_BYTES}')
        self.recover_from_the_log()
        self.backfill_a_lost_osd_and_lose_the_leader()
        self.backfill_a_new_osd()
        self.lose_the_leader_with_an_osd()
        self.prometheus.wait_for_none("ALERTS")
        self.end = time.time()

    def absent_series(self) -> list[str]:
        texts = [query.of(CHART) for query in QUERIES] + list(ALERTS.values())
        selectors = {found for text in texts for found in re.findall(r"\b(?:shoal|process)_\w+(?:\{[^}]*\})?", text)}
        # The steward runs only in a pod.
        selectors = {selector for selector in selectors if "steward" not in selector}
        return [selector for selector in selectors if not self.prometheus.now(f"count_over_time({selector}[1m])")]

    def recover_from_the_log(self) -> None:
        with self.measuring("recovery", ["osd-0"]):
            self.cluster.kill("osd-0")
            self.write()
            self.cluster.restart("osd-0")
            self.cluster.wait_until("osd-0 to be up", lambda status: status["osds"]["up"] == 5)

    def backfill_a_lost_osd_and_lose_the_leader(self) -> None:
        cluster, prometheus = self.cluster, self.prometheus
        cluster.configure(osd_min_pg_log_entries=2, osd_max_pg_log_entries=2, osd_max_backfills=1)
        cluster.configure(osd_recovery_max_active=1, osd_recovery_max_chunk=OBJECT_BYTES)
        cluster.kill("osd-3")
        self.write()
        self.see_alerts("ShoalOsdDown", "ShoalPgDegraded")
        prometheus.wait_for(f"count(shoal_objects == {OBJECTS}) == 6")
        self.written = math.ceil(time.time())
        with self.measuring("backfill", ["osd-0", "osd-1", "osd-2"]), self.slowly():
            cluster.call("POST /v1/osds/3/out")
            prometheus.wait_for(f"shoal_recovery_eta_seconds{{{SHOAL}}} > 0")
            leader = cluster.leader()
            cluster.kill(leader)
            self.see_alerts("ShoalMonDown")
            prometheus.wait_for(f'shoal_raft_role{{role="leader", pod!="shoal-{leader}", {SHOAL}}} == 1')
        cluster.restart(leader)

    def backfill_a_new_osd(self) -> None:
        cluster = self.cluster
        with self.measuring("backfill", ["osd-0", "osd-1", "osd-2", "osd-4"]), self.slowly():
            cluster.configure(osd_backfill_retry_interval=0.5, backfillfull_ratio=0.01)
            cluster.call("POST /v1/osds/4/in")
            self.see_alerts("ShoalObjectMisplaced", "ShoalPgBackfillFull")
            cluster.call("DELETE /v1/config/backfillfull_ratio")
            cluster.wait_until(
                "a backfill", lambda status: any("backfilling" in it for it in status["pgs"]["by_state"])
            )
            waiting = wait_for("a wait", lambda: [it for it in cluster.call("GET /v1/pgs") if "_wait" in it["state"]])
            cluster.call(f"POST /v1/pgs/{waiting[0]['pgid']}/force-backfill")
            self.prometheus.wait_for(f"rate(shoal_reservation_preemptions_total{{{SHOAL}}}[4s]) > 0")

    def lose_the_leader_with_an_osd(self) -> None:
        """With nodown, that OSD's PGs cannot peer, so the new leader answers before it has counted them."""
        cluster = self.cluster
        cluster.wait_until("every monitor", lambda status: len(status["monitors"]["quorum"]) == 3)
        cluster.call("PUT /v1/flags/nodown")
        # The OSD's counters must be scraped before they go.
        self.prometheus.wait_for(f"min(timestamp(shoal_rops_total{{{SHOAL}}})) > {time.time()}")
        self.prometheus.wait_for(f'count(shoal_pgs{{state="active+clean"}} == {PGS}) == 6')
        leader, osd = cluster.leader(), f"osd-{cluster.call('GET /v1/pgs')[0]['acting'][0]}"
        cluster.kill(leader)
        cluster.kill(osd)
        self.see_alerts("ShoalPgAvailability", "ShoalOsdmapFlags")
        cluster.call("DELETE /v1/flags/nodown")
        cluster.restart(osd)
        cluster.wait_until("the OSD", lambda status: status["osds"]["up"] == status["osds"]["in"])
        cluster.wait_until_clean()
        cluster.restart(leader)

    def write(self) -> None:
        names = [f"object-{len(self.names) + index}" for index in range(BATCH)]
        self.cluster.put({name: random.randbytes(OBJECT_BYTES) for name in names})
        self.names += names

    def see_alerts(self, *names: str) -> None:
        for name in names:
            self.prometheus.wait_for(f'count(ALERTS{{alertname="{name}"}}) == 2')

    @contextmanager
    def slowly(self) -> Iterator[None]:
        self.cluster.configure(osd_recovery_sleep=1)
        yield
        self.cluster.configure(osd_recovery_sleep=0)

    @contextmanager
    def measuring(self, kind: str, osds: list[str]) -> Iterator[None]:
        before = {osd: self.inventory(osd) for osd in osds}
        yield
        self.cluster.wait_until_clean()
        for osd in osds:
            gain = sum(size for _, _, size in self.inventory(osd) - before[osd])
            self.gained[osd, kind] = self.gained.get((osd, kind), 0) + gain

    def inventory(self, osd: str) -> set[tuple[str, str, int]]:
        held = map(json.loads, self.cluster.send(osd, "GET /v1/admin/inventory").splitlines())
        return {(it["name"], it["sha256"], it["size"]) for it in held}


class WhatPrometheusSaw(unittest.TestCase):
    story: Story

    @classmethod
    def setUpClass(cls) -> None:
        with Cluster(3, 0, credentials=True) as cluster:
            for _ in range(5):
                cluster.add_osd(capacity="256MiB")
            cls.story = Story(cluster)
            cls.addClassCleanup(cluster.pop_all().close)

    def seen(self, query: str) -> list[float]:
        steps = self.story.prometheus.between(self.story.start, self.story.end, query)
        return [value for values in steps.values() for value in values if not math.isnan(value)]

    def test_a_fresh_cluster_has_every_series_that_is_asked_for(self) -> None:
        self.assertEqual(self.story.absent_when_fresh, [])

    def test_every_panel_shows_numbers(self) -> None:
        self.assertEqual({query.board for query in QUERIES}, set(MOVING))
        for release in (CHART, BARE):
            self.assertEqual([query for query in QUERIES if not self.seen(query.of(release))], [])

    def test_the_recovery_panels_move_and_return_to_zero(self) -> None:
        moving = [query for query in QUERIES if is_moving(query)]
        self.assertEqual({query.panel for query in moving}, {title for titles in MOVING.values() for title in titles})
        for query in moving:
            text = query.of(CHART)
            with self.subTest(board=query.board, panel=query.panel, legend=query.legend):
                self.assertGreater(max(self.seen(text)), 0)
                self.story.prometheus.wait_for(f"max(abs({text})) == 0")

    def test_the_expected_alerts_are_raised_and_no_others(self) -> None:
        raised = {name for name, query in ALERTS.items() if self.seen(query)}
        self.assertEqual(raised - PASSING_ALERTS, EXPECTED_ALERTS)
        rules = [rule for group in self.story.prometheus.ask("rules")["groups"] for rule in group["rules"]]
        self.assertEqual({rule["name"]: rule["health"] for rule in rules}, dict.fromkeys(ALERTS, "ok"))

    def test_a_change_of_leader_neither_doubles_nor_drops_a_total(self) -> None:
        story = self.story
        totals = {
            panel("recovery", "PGs by state"): PGS,
            panel("overview", "Objects"): OBJECTS,
            panel("overview", "Stored"): OBJECTS * OBJECT_BYTES,
        }
        monitors = "|".join(story.cluster.addresses[name] for name in story.cluster.monitors)
        for release in (CHART, BARE):
            # On a starved machine, every scrape of one second may time out.
            answering = f'max(up{{release="{release["release"]}", instance=~"{monitors}"}}) == 1'
            moments = story.prometheus.between(story.written, story.end, answering)
            self.assertGreater(len(moments), 1)
            for query, total in totals.items():
                with self.subTest(panel=query.panel, **release):
                    steps = story.prometheus.between(story.written, story.end, query.of(release))
                    self.assertEqual({sum(steps.get(moment, [])) for moment in moments}, {total})

    def test_recovered_bytes_are_what_the_disks_gained(self) -> None:
        self.assertGreater(self.story.gained["osd-0", "recovery"], 0)
        self.assertGreater(self.story.gained["osd-4", "backfill"], 0)
        for (osd, kind), gained in self.story.gained.items():
            with self.subTest(osd=osd, kind=kind):
                labels = f'{{pod="shoal-{osd}", kind="{kind}"}}'
                self.assertEqual(max(self.seen(f"shoal_recovered_bytes_total{labels}")), gained)
                self.assertEqual(max(self.seen(f"shoal_recovered_objects_total{labels}")), gained // OBJECT_BYTES)

    def test_client_bytes_are_what_was_read(self) -> None:
        read = f'max_over_time(shoal_client_bytes_total{{op="read", {SHOAL}}}[1h])'
        self.assertEqual(sum(self.story.prometheus.now(read)), BATCH * OBJECT_BYTES)


class TheS3Row(unittest.TestCase):
    def test_each_panel_moves_while_objects_are_replaced_and_read(self) -> None:
        with Cluster(1, 1) as cluster:
            address = cluster.addresses["gateway-0"] = cluster.free_address()
            flags = ["--s3-pool-size=1", "--s3-buckets=bucket", "--s3-collect-after=1s", f"--listen={address}"]
            cluster.start("gateway-0", cluster.binary, "gateway", "--monitors", cluster.monitor_list, *flags)
            prometheus, still = Prometheus(cluster), {it.of(release) for it in S3_QUERIES for release in (CHART, BARE)}
            self.assertEqual(len(still), 8)

            def have_moved() -> bool:
                cluster.send("gateway-0", "PUT /bucket/key", bytes(1 << 20))
                cluster.send("gateway-0", "GET /bucket/key")
                still.difference_update([it for it in still if prometheus.now(f"({it}) > 0")])
                return not still

            wait_for("every S3 panel to move", have_moved)
