"""A pool of 4 data and 2 parity shards on 7 OSDs."""

from rig import Figures, Rig

OSDS = 7


def coded(rig: Rig) -> Figures:
    while len(rig.cluster.osds) < OSDS:
        rig.cluster.add_osd()
    rig.cluster.call("DELETE /v1/pools/data?confirm=true")
    rig.cluster.create_pool(erasure={"k": 4, "m": 2}, pg_num=32)
    figures = {
        "coded_write_mib_per_s": rig.bench("write", "4MiB", 4, count=512)["mib_per_second"],
        "coded_read_mib_per_s": rig.bench("read", "4MiB", 4, duration="10s")["mib_per_second"],
    }
    rig.kill("osd-3")
    return figures | {
        "coded_degraded_read_mib_per_s": rig.bench("read", "4MiB", 4, duration="10s")["mib_per_second"],
        "coded_out_to_clean_s": rig.seconds_from_out_to_clean(3),
        "osd_rss_mib": rig.resident_mib("osd"),
    }
