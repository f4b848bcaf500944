"""The workloads that are compared with Ceph, in order on one cluster."""

import signal
import time

from rig import Figures, Rig, finish


def headline(rig: Rig) -> Figures:
    figures = {
        "small_write_serial_per_s": rig.bench("write", "4KiB", 1, count=2_000)["ops_per_second"],
        "small_write_per_s": rig.bench("write", "4KiB", 16, count=50_000)["ops_per_second"],
        "small_read_per_s": rig.bench("read", "4KiB", 16, duration="10s")["ops_per_second"],
        "large_write_mib_per_s": rig.bench("write", "4MiB", 4, count=256)["mib_per_second"],
        "large_read_mib_per_s": rig.bench("read", "4MiB", 4, duration="10s")["mib_per_second"],
        "stall_after_kill_s": write_stall(rig, signal.SIGKILL),
        "stall_after_freeze_s": write_stall(rig, signal.SIGSTOP),
    }
    rig.kill("osd-1")
    rig.bench("write", "4KiB", 16, count=10_000)
    figures["restart_to_clean_s"] = rig.seconds_to_heal(lambda: rig.cluster.restart("osd-1"))
    rig.kill("osd-3")
    figures["out_to_clean_s"] = rig.seconds_from_out_to_clean(3)
    return figures | {"osd_rss_mib": rig.resident_mib("osd"), "mon_rss_mib": rig.resident_mib("monitor")}


def write_stall(rig: Rig, blow: signal.Signals) -> float:
    """The rate keeps these objects few, so that the later workloads have as many to move as Ceph's."""
    writer = rig.start_bench("write", "4KiB", 1, rate=100, count=400)
    time.sleep(2)
    rig.signal("osd-0", blow)
    stall = finish(writer)["max_ms"] / 1000
    rig.kill("osd-0")
    rig.seconds_to_heal(lambda: rig.cluster.restart("osd-0"))
    return stall
