#!/usr/bin/env python3
"""Runs workloads on fresh local clusters, and prints one JSON object with the median of each figure."""

import argparse
import json
import os
import statistics
import sys
from collections.abc import Callable
from pathlib import Path

import endurance
from coded import coded
from headline import headline
from rig import Figures, Rig, fresh_rig

WORKLOADS: dict[str, Callable[[Rig], Figures]] = {
    "headline": headline,
    "coded": coded,
    "clients-during-backfill": endurance.clients_during_backfill,
    "false-alarms": endurance.false_alarms,
    "ten-times": endurance.ten_times_the_data,
    "flood": endurance.flood,
    "space": endurance.space_comes_back,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", help="a release build, such as target/release/shoal")
    parser.add_argument("--workload", choices=WORKLOADS, default="headline")
    parser.add_argument("--runs", type=int, choices=range(1, 10), default=3)
    parser.add_argument("--tls", action="store_true", help="with credentials, so that all traffic is encrypted")
    arguments = parser.parse_args()
    os.environ["SHOAL_TEST_BINARY"] = arguments.binary
    runs = []
    for _ in range(arguments.runs):
        before = processor_ticks()
        with fresh_rig(tls=arguments.tls) as rig:
            figures = WORKLOADS[arguments.workload](rig)
        ticks = [now - then for now, then in zip(processor_ticks(), before, strict=True)]
        figures["stolen_percent"] = 100 * ticks[-1] / sum(ticks)
        runs.append({key: round(value, 3) for key, value in figures.items()})
        print(json.dumps(runs[-1]), file=sys.stderr)
    print(json.dumps({key: statistics.median(run[key] for run in runs) for key in runs[0]}, indent=2))


def processor_ticks() -> list[int]:
    """By use. The last is the time that a hypervisor gave to other guests, which slows short waits most."""
    return [int(ticks) for ticks in Path("/proc/stat").read_text().split()[1:9]]


if __name__ == "__main__":
    main()
