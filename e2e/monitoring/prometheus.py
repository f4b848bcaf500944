"""A real Prometheus beside a cluster, and the queries that the dashboards and alerts put to it."""

import json
import urllib.parse
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from cluster import PATIENCE_SECONDS, Cluster, fetch
from tools import require, wait_for

DASHBOARDS = Path(__file__).resolve().parents[2] / "dashboards"
RULES = DASHBOARDS / "alerts.yaml"
# The cluster is scraped twice: as the chart's scrape labels it, and with no labels. So a query that mixed two
# releases would give doubled figures.
CHART = {"namespace": "storage", "release": "shoal"}
BARE = {"namespace": "", "release": ""}
STEP_SECONDS = 0.5


@dataclass(frozen=True)
class Query:
    """One of a panel's."""

    board: str
    panel: str
    legend: str
    template: str

    def of(self, release: Mapping[str, str]) -> str:
        text = self.template
        for variable, value in {**release, "osd": ".*", "__rate_interval": "4s"}.items():
            text = text.replace(f"${variable}", value)
        require("$" not in text, f"{self.panel} has a variable that is not known here: {text}")
        return text


_QUERIES = [
    Query(path.stem, panel["title"], target.get("legendFormat", ""), target["expr"])
    for path in sorted(DASHBOARDS.glob("*.json"))
    for panel in json.loads(path.read_text())["panels"]
    if panel["type"] != "row"
    for target in panel["targets"]
]
S3_QUERIES = [query for query in _QUERIES if query.panel.startswith("S3")]
QUERIES = [query for query in _QUERIES if query not in S3_QUERIES]
ALERTS = {
    rule["alert"]: rule["expr"] for group in yaml.safe_load(RULES.read_text())["groups"] for rule in group["rules"]
}


class Prometheus:
    """It scrapes each second, and ends with the cluster."""

    def __init__(self, cluster: Cluster) -> None:
        self.address = cluster.free_address()
        labelled = [
            {"targets": [address], "labels": {**CHART, "pod": f"shoal-{name}", "component": name.split("-")[0]}}
            for name, address in cluster.addresses.items()
        ]
        settings = {
            "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
            "rule_files": [str(RULES)],
            "scrape_configs": [
                {"job_name": "shoal", "static_configs": labelled},
                {"job_name": "bare", "static_configs": [{"targets": list(cluster.addresses.values())}]},
            ],
        }
        path = cluster.folder / "prometheus.yaml"
        path.write_text(yaml.safe_dump(settings))
        flags = [f"--config.file={path}", f"--storage.tsdb.path={cluster.folder / 'series'}"]
        cluster.start("prometheus", "prometheus", *flags, f"--web.listen-address={self.address}")
        self.wait_for(f"count(rate(process_cpu_seconds_total[4s])) == {2 * len(labelled)}")

    def ask(self, route: str, **parameters: object) -> Any:
        return json.loads(fetch(self.address, f"GET /api/v1/{route}?{urllib.parse.urlencode(parameters)}"))["data"]

    def now(self, query: str) -> list[float]:
        """A value for each series."""
        return [float(series["value"][1]) for series in self.ask("query", query=query)["result"]]

    def between(self, start: float, end: float, query: str) -> dict[float, list[float]]:
        """The values of each step that has any."""
        steps: dict[float, list[float]] = {}
        for series in self.ask("query_range", query=query, start=start, end=end, step=STEP_SECONDS)["result"]:
            for moment, value in series["values"]:
                steps.setdefault(moment, []).append(float(value))
        return steps

    def wait_for(self, query: str) -> list[float]:
        return wait_for(f"a series from {query}", lambda: self.now(query), PATIENCE_SECONDS)

    def wait_for_none(self, query: str) -> None:
        wait_for(f"no series from {query}", lambda: not self.now(query), PATIENCE_SECONDS)
