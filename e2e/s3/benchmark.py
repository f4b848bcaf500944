#!/usr/bin/env python3
"""Measures a gateway on a fresh local cluster, and prints one JSON object."""

import argparse
import hashlib
import json
import os
import random
import statistics
import sys
import time
from collections.abc import Callable
from http.client import HTTPResponse
from pathlib import Path

import load
from cluster import Cluster
from gateways import add_gateway
from tools import require, require_equal
from wire import Wire, read_answer

KIB, MIB = 1 << 10, 1 << 20
ROUNDS = 3
Figures = dict[str, float]


def speed(wire: Wire) -> Figures:
    bucket = f"/speed-{random.getrandbits(32)}"
    require_equal(wire.call(f"PUT {bucket}").status, 200, "making a bucket")
    small, large = [f"{bucket}/s{it}" for it in range(5_000)], [f"{bucket}/l{it}" for it in range(16)]
    small_body, large_body = random.randbytes(4 * KIB), random.randbytes(64 * MIB)
    return {
        "small_put_per_s": load.put(wire, small, small_body, 16),
        "small_get_per_s": load.get(wire, random.choices(small, k=10_000), small_body, 16),
        "large_put_mib_per_s": 64 * load.put(wire, large, large_body, 4),
        "large_get_mib_per_s": 64 * load.get(wire, large * 2, large_body, 4),
    }


def in_turns(wires: dict[str, Wire]) -> dict[str, Figures]:
    runs: dict[str, list[Figures]] = {name: [] for name in wires}
    for name in list(wires) * ROUNDS:
        runs[name].append({key: round(value) for key, value in speed(wires[name]).items()})
        print(name, runs[name][-1], file=sys.stderr)
    return {name: {key: statistics.median(run[key] for run in its) for key in its[0]} for name, its in runs.items()}


def five_gib(wire: Wire) -> Figures:
    """In one PUT and one GET. Every block differs, and what comes back is compared."""
    noise, blocks = memoryview(random.randbytes(2 * MIB)), range(5 << 10)
    put, get, md5, began = "PUT /bucket/huge", "GET /bucket/huge", hashlib.md5(), time.monotonic()
    with wire.begin(put, wire.sign(put, {"content-length": str(len(blocks) * MIB)})) as connection:
        for block in blocks:
            connection.sendall(noise[block:][:MIB])
            md5.update(noise[block:][:MIB])
        require_equal(read_answer(connection).headers["etag"], f'"{md5.hexdigest()}"', "the ETag")
    uploaded = time.monotonic()
    with wire.begin(get, wire.sign(get, {})) as connection, HTTPResponse(connection) as response:
        response.begin()
        require(all(response.read(MIB) == bytes(noise[block:][:MIB]) for block in blocks), "it came back changed")
    return {"up_s": uploaded - began, "down_s": time.monotonic() - uploaded}


def listing(wire: Wire) -> Figures:
    """The median page from 100 random places: of 1,000 keys, and of the 100 folders that hold all keys."""
    figures, stored = {}, 0

    def page_ms(query: str, count: int) -> float:
        began = time.monotonic()
        require(f"<KeyCount>{count}<".encode() in wire.call(f"GET /bucket?list-type=2&{query}").body, "a short page")
        return 1000 * (time.monotonic() - began)

    for total in 50_000, 500_000:
        for start in range(stored, total, 50_000):
            load.put(wire, (f"/bucket/{it % 100:02}/{it:06}" for it in range(start, start + 50_000)), b"data", 64)
        stored = total
        pages = [
            page_ms(f"start-after={random.randrange(95):02}%2F{random.randrange(total):06}", 1000) for _ in range(100)
        ]
        figures[f"page_ms_at_{total}"] = statistics.median(pages)
        figures[f"folders_ms_at_{total}"] = statistics.median(page_ms("delimiter=%2F", 100) for _ in range(9))
    return figures


def crowd(wire: Wire) -> Figures:
    paths, body = [f"/bucket/{it}" for it in range(512)], random.randbytes(8 * MIB)
    return {
        "put_mib_per_s": 8 * load.put(wire, paths, body, 512),
        "get_mib_per_s": 8 * load.get(wire, paths, body, 512),
    }


WORKLOADS: dict[str, Callable[[Wire], Figures]] = {"five-gib": five_gib, "listing": listing, "crowd": crowd}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", help="a release build, such as target/release/shoal")
    parser.add_argument("--workload", choices=["speed", *WORKLOADS], default="speed")
    parser.add_argument("--beside", metavar="HOST:PORT", help="for speed, another server, with the key in AWS_*")
    arguments = parser.parse_args()
    os.environ["SHOAL_TEST_BINARY"] = arguments.binary
    with Cluster(3, 4) as cluster:
        wires = {"shoal": add_gateway(cluster, "gateway", "--s3-buckets=bucket")}
        if arguments.beside:
            wires["other"] = Wire(
                arguments.beside, os.environ["AWS_ACCESS_KEY_ID"], os.environ["AWS_SECRET_ACCESS_KEY"]
            )
        figures = in_turns(wires) if arguments.workload == "speed" else WORKLOADS[arguments.workload](wires["shoal"])
        status = Path(f"/proc/{cluster.running['gateway'].pid}/status").read_text()
        print(json.dumps({**figures, "gateway_peak_mib": int(status.split("VmHWM:")[1].split()[0]) // KIB}, indent=2))


if __name__ == "__main__":
    main()
