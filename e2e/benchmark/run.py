#!/usr/bin/env python3
"""Runs workloads on fresh local clusters, and prints one JSON object with the median of each figure."""

import argparse
import json
import os
import statistics
import sys
from collections.abc import Callable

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
        with fresh_rig(tls=arguments.tls) as rig:
            runs.append({key: round(value, 3) for key, value in WORKLOADS[arguments.workload](rig).items()})
        print(json.dumps(runs[-1]), file=sys.stderr)
    print(json.dumps({key: statistics.median(run[key] for run in runs) for key in runs[0]}, indent=2))


if __name__ == "__main__":
    main()
