"""What must hold beside the headline figures. Each takes a fresh cluster."""

import itertools
import os
import time
from concurrent.futures import ThreadPoolExecutor

from rig import Figures, Rig, finish, fresh_rig, interrupt
from tools import require

MIB = 1 << 20
USUAL_OBJECTS = 62_000


def clients_during_backfill(rig: Rig) -> Figures:
    """osd.3 dies. Its copies are rebuilt idle, and after its return again under a third of the peak load."""
    peak = rig.bench("write", "4KiB", 16, count=USUAL_OBJECTS)["ops_per_second"]
    rig.bench("write", "4MiB", 4, count=256)
    quiet = rig.bench("write", "4KiB", 16, rate=round(peak / 3), duration="5s")
    idle = rebuild(rig)
    bring_back(rig)
    rig.kill("osd-3")
    writer = rig.start_bench("write", "4KiB", 16, rate=round(peak / 3), duration="10m")
    time.sleep(0.1)
    loaded = rig.seconds_from_out_to_clean(3)
    during = interrupt(writer)
    return {
        "steady_writes_per_s": during["ops_per_second"],
        "p99_ms_without_backfill": quiet["p99_ms"],
        "p99_ms_during_backfill": during["p99_ms"],
        "idle_backfill_s": idle,
        "loaded_backfill_s": loaded,
    }


def false_alarms(rig: Rig) -> Figures:
    """Saturating writes and reads, while an OSD is marked out and in again and again."""
    rig.bench("write", "4KiB", 16, count=USUAL_OBJECTS)
    rig.bench("write", "4MiB", 4, count=128)
    deadline = time.monotonic() + float(os.environ.get("SHOAL_BENCH_SOAK_SECONDS", "600"))
    terms, seen, downs, backfills = raft_terms(rig), rig.cluster.call("GET /v1/status")["epoch"], 0, 0
    readers = [rig.start_bench("read", size, 8, duration="1h") for size in ("4KiB", "4MiB")]
    with ThreadPoolExecutor(2) as threads:
        writers = [threads.submit(churn, rig, pool, size, deadline) for pool, size in (("a", "4KiB"), ("b", "1MiB"))]
        for action in itertools.takewhile(lambda _: time.monotonic() < deadline, itertools.cycle(("out", "in"))):
            rig.cluster.call(f"POST /v1/osds/3/{action}")
            rig.seconds_until_clean()
            backfills += 1
            while events := rig.cluster.call(f"GET /v1/events?after={seen}")["events"]:
                downs += sum(cause["kind"] == "down" for event in events for cause in event["causes"])
                seen = events[-1]["epoch"]
        requests = sum(writer.result() for writer in writers) + sum(interrupt(it)["ops"] for it in readers)
    elections = max(raft_terms(rig)) - min(terms)
    return {"requests": requests, "backfills": backfills, "osds_marked_down": downs, "elections": elections}


def ten_times_the_data(rig: Rig) -> Figures:
    """The rates over the last 62,000 of 620,000 small objects, and on a second cluster over its first.

    Each pair is measured back to back, since a machine's speed drifts in the minutes that the filling takes.
    """
    rig.bench("write", "4KiB", 16, count=9 * USUAL_OBJECTS)
    rig.wait_until_quiet()
    figures = {}
    with fresh_rig(tls=rig.cluster.token is not None) as usual:
        clusters = (("usual", usual, USUAL_OBJECTS), ("tenfold", rig, 10 * USUAL_OBJECTS))
        for name, each, _ in clusters:
            figures[f"{name}_write_per_s"] = each.bench("write", "4KiB", 16, count=USUAL_OBJECTS)["ops_per_second"]
            each.wait_until_quiet()
        for name, each, objects in clusters:
            figures[f"{name}_backfill_objects_per_s"] = 3 * objects / 4 / rebuild(each)
            each.wait_until_quiet()
    for rate in ("write_per_s", "backfill_objects_per_s"):
        figures[f"part_kept_of_{rate}"] = figures[f"tenfold_{rate}"] / figures[f"usual_{rate}"]
    bring_back(rig)
    figures["tenfold_osd_peak_mib"] = rig.resident_mib("osd", "VmHWM")
    rig.kill("osd-0")
    return figures | {"tenfold_restart_s": rig.seconds_to_heal(lambda: rig.cluster.restart("osd-0"))}


def flood(rig: Rig) -> Figures:
    """64 client processes, each with one object of 64 MiB."""
    writers = [rig.start_bench("write", "64MiB", 1, count=1) for _ in range(64)]
    longest = max(finish(writer)["max_ms"] for writer in writers)
    return {"flood_osd_peak_mib": rig.resident_mib("osd", "VmHWM"), "flood_longest_write_s": longest / 1000}


def space_comes_back(rig: Rig) -> Figures:
    """Objects of 64 KiB and up are overwritten three times, and half are then deleted."""
    sizes = {f"object-{index}": (64 << 10) + index * 97 % (200 << 10) for index in range(2000)}
    for _ in range(4):
        rig.cluster.put({name: os.urandom(size) for name, size in sizes.items()})
    for name in list(sizes)[::2]:
        rig.cluster.send("osd-0", f"DELETE /v1/pools/data/objects/{name}")
        del sizes[name]
    time.sleep(10)
    files = (file for osd in rig.cluster.osds for file in (rig.cluster.folder / osd).rglob("*"))
    return {"disk_use_over_live_data": sum(file.stat().st_blocks * 512 for file in files) / (3 * sum(sizes.values()))}


def rebuild(rig: Rig) -> float:
    rig.kill("osd-3")
    return rig.seconds_from_out_to_clean(3)


def bring_back(rig: Rig) -> None:
    """Returns once osd.3 has its share again, and the copies that stood in for it are gone."""
    rig.cluster.call("POST /v1/osds/3/in")
    rig.seconds_to_heal(lambda: rig.cluster.restart("osd-3"))
    used = 0
    while used != (used := rig.cluster.call("GET /v1/status")["usage"]["used_bytes"]):
        time.sleep(3)


def churn(rig: Rig, pool: str, size: str, deadline: float) -> float:
    """Writes flat out. It deletes what it wrote, so that the disks do not fill."""
    rig.cluster.call(f"PUT /v1/pools/{pool}", {"pg_num": 8})
    requests = 0.0
    while time.monotonic() < deadline:
        requests += rig.bench("write", size, 16, pool=pool, duration="3s")["ops"]
        requests += rig.bench("clean", size, 16, pool=pool)["deleted"]
    return requests


def raft_terms(rig: Rig) -> list[float]:
    pages = (rig.cluster.send(name, "GET /metrics").decode() for name in rig.cluster.monitors)
    terms = [
        float(line.split()[1]) for page in pages for line in page.splitlines() if line.startswith("shoal_raft_term ")
    ]
    require(terms, "no monitor has a term")
    return terms
