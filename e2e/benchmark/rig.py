"""A cluster with its shipped defaults, and the ways to load it, break it and time it."""

import json
import os
import signal
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cluster import Cluster
from tools import require

Figures = dict[str, float]
LOOK_SECONDS = 0.05
PATIENCE_SECONDS = 600
QUIET_SECONDS = 2
# Of one processor.
QUIET_PART = 0.05


class Rig:
    def __init__(self, cluster: Cluster) -> None:
        self.cluster = cluster

    def start_bench(self, mode: str, size: str, concurrency: int, **limits: object) -> "subprocess.Popen[str]":
        words = [self.cluster.binary, "bench", mode, "--monitors", self.cluster.monitor_list, "--format", "json"]
        flags = {"size": size, "concurrency": concurrency, **limits}
        words += [f"--{name}={value}" for name, value in flags.items()]
        environment = os.environ | ({"SHOAL_TOKEN": self.cluster.token} if self.cluster.token else {})
        return subprocess.Popen(words, stdout=subprocess.PIPE, text=True, env=environment)

    def bench(self, mode: str, size: str, concurrency: int, **limits: object) -> Figures:
        return finish(self.start_bench(mode, size, concurrency, **limits))

    def seconds_until(self, what: str, holds: Callable[[Any], object]) -> float:
        start = time.monotonic()
        while not holds(self.cluster.call("GET /v1/status")):
            require(time.monotonic() - start < PATIENCE_SECONDS, f"gave up waiting for {what}")
            time.sleep(LOOK_SECONDS)
        return time.monotonic() - start

    def seconds_until_clean(self) -> float:
        return self.seconds_until("clean PGs", lambda status: list(status["pgs"]["by_state"]) == ["active+clean"])

    def kill(self, name: str) -> None:
        """Returns once its PGs serve without it."""
        self.cluster.kill(name)

        def has_settled(status: Any) -> bool:
            is_down = status["osds"]["up"] < status["osds"]["total"]
            return is_down and all(state.startswith("active") for state in status["pgs"]["by_state"])

        self.seconds_until(f"{name} to be down", has_settled)

    def seconds_to_heal(self, change: Callable[[], object]) -> float:
        start = time.monotonic()
        change()
        self.seconds_until_clean()
        return time.monotonic() - start

    def seconds_from_out_to_clean(self, osd: int) -> float:
        return self.seconds_to_heal(lambda: self.cluster.call(f"POST /v1/osds/{osd}/out"))

    def resident_mib(self, role: str, field: str = "VmRSS") -> float:
        """Of the largest daemon of this role. `VmHWM` is its peak."""
        processes = [process for name, process in self.cluster.running.items() if name.startswith(role)]
        lines = (line for it in processes for line in Path(f"/proc/{it.pid}/status").read_text().splitlines())
        return round(max(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024, 1)

    def wait_until_quiet(self) -> None:
        """Until its flushes and compactions are over, so that they do not slow what is measured next."""
        while True:
            before = self.processor_seconds()
            time.sleep(QUIET_SECONDS)
            if self.processor_seconds() - before < QUIET_PART * QUIET_SECONDS:
                return

    def processor_seconds(self) -> float:
        records = (Path(f"/proc/{it.pid}/stat").read_text().split() for it in self.cluster.running.values())
        return sum(int(record[13]) + int(record[14]) for record in records) / os.sysconf("SC_CLK_TCK")

    def signal(self, name: str, number: signal.Signals) -> None:
        self.cluster.running[name].send_signal(number)


@contextmanager
def fresh_rig(*, tls: bool = False) -> Iterator[Rig]:
    """3 monitors, 4 OSDs, and a pool of 3 copies and 32 PGs."""
    with Cluster(3, 4, credentials=tls) as cluster:
        cluster.create_pool(size=3, pg_num=32)
        yield Rig(cluster)


def finish(bench: "subprocess.Popen[str]") -> Figures:
    output = bench.communicate(timeout=2 * PATIENCE_SECONDS)[0]
    require(bench.returncode == 0, f"{bench.args!r} failed")
    return dict(json.loads(output))


def interrupt(bench: "subprocess.Popen[str]") -> Figures:
    bench.send_signal(signal.SIGINT)
    return finish(bench)
