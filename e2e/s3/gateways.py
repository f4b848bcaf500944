"""Gateways in front of a real cluster."""

import json
import os
from typing import Any

from cluster import Cluster, fetch
from tools import attempt, output_of, wait_for
from wire import Wire

ACCESS_KEY = "first"
SECRET_KEY = "the-secret/of+the-first-key"
POOL = "s3"


def add_gateway(cluster: Cluster, name: str, *flags: str, has_key: bool = True) -> Wire:
    """Returns once it is ready."""
    address = cluster.addresses[name] = cluster.free_address()
    key = ["--s3-access-key", ACCESS_KEY, "--s3-secret-key", SECRET_KEY] if has_key else []
    cluster.start(
        name, cluster.binary, "gateway", "--listen", address, "--monitors", cluster.monitor_list, *key, *flags
    )
    wait_until_ready(cluster, name)
    return Wire(address, ACCESS_KEY, SECRET_KEY)


def wait_until_ready(cluster: Cluster, name: str) -> None:
    wait_for(f"{name} to be ready", lambda: fetch(cluster.addresses[name], "GET /readyz"), 90)


def command(cluster: Cluster, *words: str, token: str | None = None) -> Any:
    """Runs `shoal`, and gives its JSON."""
    environment = os.environ | {"SHOAL_TOKEN": token or cluster.token or "", "SHOAL_MONITORS": cluster.monitor_list}
    return json.loads(output_of(attempt(cluster.binary, *words, "--format", "json", env=environment)))


def stored(cluster: Cluster, prefix: str, pool: str = POOL) -> list[Any]:
    """The first page of the pool's own objects under a prefix, such as "d/" for stripes."""
    osd = next(name for name in cluster.osds if name in cluster.running)
    return list(json.loads(cluster.send(osd, f"GET /v1/pools/{pool}/objects?prefix={prefix}"))["objects"])


def metric(cluster: Cluster, daemon: str, series: str) -> float:
    lines = cluster.send(daemon, "GET /metrics").decode().splitlines()
    return sum(float(line.rsplit(" ", 1)[1]) for line in lines if line.startswith(series))
