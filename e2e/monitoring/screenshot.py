"""Takes docs/status-page.png: a real cluster that has lost an OSD, part of the way through its recovery."""

import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from playwright.sync_api import Page

from browser import chromium
from cluster import Cluster
from tools import wait_for

WIDTH = 1360
POOLS = {"photos": (64, 900), "logs": (32, 300)}
THROTTLES = {"osd_max_backfills": 2, "osd_recovery_max_chunk": 256 << 10, "osd_recovery_sleep": 1.5}


@contextmanager
def recovering_cluster() -> Iterator[Cluster]:
    with Cluster(osds=0) as cluster:
        cluster.configure(**THROTTLES, osd_min_pg_log_entries=1, mon_osd_down_out_interval=5)
        for zone in "abc":
            for index in range(4):
                cluster.add_osd(f"node-{zone}{index // 2 + 1}", f"eu-west-{zone}", "192MiB")
        for pool, (pg_num, objects) in POOLS.items():
            cluster.create_pool(pool, pg_num=pg_num)
            cluster.put({f"object-{index}": random.randbytes(200_000) for index in range(objects)}, pool)
        cluster.kill("osd-5")
        yield cluster


def pose(page: Page, cluster: Cluster) -> None:
    page.goto(f"http://{cluster.addresses['monitor-0']}/")
    cluster.wait_until("progress", lambda it: 3 * it["recovery"]["bytes_done"] > it["recovery"]["bytes_remaining"] > 0)

    def select_queued_pg() -> bool:
        page.locator(".legend a", has_text="queued").click()
        page.locator("#inspector .verdict").wait_for()
        return "in the queue" in page.locator("#inspector").inner_text()

    wait_for("a PG with a place in a queue", select_queued_pg)
    page.mouse.move(0, 0)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("usage: screenshot.py FILE.png")
    with recovering_cluster() as cluster, chromium() as browser:
        page = browser.new_page(viewport={"width": WIDTH, "height": 900})
        pose(page, cluster)
        page.set_viewport_size({"width": WIDTH, "height": page.evaluate("document.body.scrollHeight")})
        page.screenshot(path=sys.argv[1])
