"""What can be checked of the chart with no cluster: python -m unittest discover e2e/kubernetes"""

import json
import re
import unittest
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import helm_python as helm
import kubernetes_validate  # type: ignore[import-untyped]
import yaml

from release import CHART

ROOT = Path(CHART).parents[1]
KUBERNETES_VERSIONS = ["1.25", "1.37"]
EXAMPLE = yaml.safe_load((Path(CHART) / "examples" / "production.yaml").read_text())
BUNDLED: dict[str, Any] = {
    "monitoring": {
        "bundled": {"enabled": True},
        "serviceMonitor": {"enabled": True},
        "prometheusRule": {"enabled": True},
    },
    "networkPolicy": {"enabled": True},
    "tls": {"existingSecret": "certificate"},
    "gateway": {"tlsSecret": "certificate", "buckets": ["123"], "ingress": {"enabled": True, "host": "s3"}},
}
VALUES: dict[str, Any] = {
    "default": {},
    "production": EXAMPLE,
    "smallest": {
        "monitor": {"replicas": 1},
        "osd": {"replicas": 1},
        "pools": {"data": {"size": 1}},
        "rbac": {"readNodes": False},
        "podSecurityContext": {"runAsUser": None, "runAsGroup": None, "fsGroup": None},
    },
    "bundled": BUNDLED,
    "coded": {
        "pools": {"cold": {"erasure": {"k": 2, "m": 2}, "min_size": 4}},
        "gateway": {"dataPool": "cold", "buckets": ["plain"], "bucketPools": {"hot": "data"}},
    },
    "chaos": {
        "chaos": {"experiment": "random", "seed": 12_345_678_901},
        "image": {"pullSecrets": ["123"]},
        "service": {"objects": {"type": "LoadBalancer", "annotations": {"a": "true"}}},
        "podAnnotations": {"note": 'a: "b" {{ c }}\n# d'},
        "tolerations": [{"operator": "Exists"}],
        "osd": {"affinity": {"podAntiAffinity": {}}, "nodeSelector": {"disk": "1"}},
    },
}


def render(
    values: dict[str, Any], name: str = "shoal", namespace: str = "default", chart_path: str = CHART
) -> list[Any]:
    with helm.Chart.load(chart_path) as chart:
        chart.validate_schema(values)
        files = chart.render(values, name=name, namespace=namespace)
    texts = (text for path, text in files.items() if path.endswith(".yaml"))
    return [document for text in texts for document in yaml.safe_load_all(text) if document]


def pods(documents: list[Any]) -> Iterator[Any]:
    for document in documents:
        if pod := document if document["kind"] == "Pod" else document.get("spec", {}).get("template"):
            yield pod


def pod_of(component: str, values: dict[str, Any]) -> Any:
    (pod,) = (it for it in pods(render(values)) if it["metadata"]["labels"]["app.kubernetes.io/component"] == component)
    return pod


def names(documents: list[Any]) -> set[tuple[str, str, str]]:
    return {(it["kind"], it["metadata"].get("namespace", ""), it["metadata"]["name"]) for it in documents}


class Chart(unittest.TestCase):
    def test_it_passes_lint_and_the_schemas_of_kubernetes(self) -> None:
        for label, values in VALUES.items():
            with self.subTest(label):
                report = helm.lint(CHART, values, strict=True)
                self.assertEqual([it for it in report["messages"] if it["severity"] > 1] + report["errors"], [])
                for document in render(values, namespace="123"):
                    is_custom = document["apiVersion"] == "monitoring.coreos.com/v1"
                    for version in [] if is_custom else KUBERNETES_VERSIONS:
                        kubernetes_validate.validate(document, version, strict=True)

    def test_every_pod_meets_the_restricted_profile(self) -> None:
        every = [pod["spec"] for values in VALUES.values() for pod in pods(render(values))]
        self.assertEqual(len(every), 5 * len(VALUES) + 3)
        for spec in every:
            self.assertIs(spec["securityContext"]["runAsNonRoot"], True)
            self.assertEqual(spec["securityContext"]["seccompProfile"], {"type": "RuntimeDefault"})
            self.assertFalse([key for key in spec if key.startswith("host")])
            volumes = {key for it in spec.get("volumes", []) for key in it}
            self.assertLessEqual(volumes, {"name", "secret", "configMap", "emptyDir", "projected"})
            for container in spec["containers"]:
                self.assertIs(container["securityContext"]["allowPrivilegeEscalation"], False)
                self.assertEqual(container["securityContext"]["capabilities"], {"drop": ["ALL"]})

    def test_any_two_releases_get_valid_names_that_differ(self) -> None:
        releases = ["shoal", "a", "1", "true", "a.b", "a-b", "x" * 52 + "a", "x" * 52 + "b", "a" * 34 + "-b" * 9]
        seen: set[tuple[str, str, str]] = set()
        for release, namespace in [(release, "default") for release in releases] + [("shoal", "other")]:
            documents = render(VALUES["chaos"] | BUNDLED, release, namespace)
            self.assertEqual(names(documents) & seen, set())
            seen |= names(documents)
            self.assertEqual({it["metadata"]["labels"]["app.kubernetes.io/instance"] for it in documents}, {release})
        for kind, _, name in seen:
            if not kind.startswith("Cluster"):
                self.assertRegex(name, r"^[a-z][a-z0-9-]*$")
                self.assertLessEqual(len(name), {"StatefulSet": 52, "ConfigMap": 253}.get(kind, 63))

    def test_scaling_changes_only_the_pods_that_it_must(self) -> None:
        for scaled, changed in ("osd", []), ("monitor", ["monitor"]):
            components = ("monitor", "osd", "steward", "gateway")
            found = [it for it in components if pod_of(it, {}) != pod_of(it, {scaled: {"replicas": 5}})]
            self.assertEqual(found, changed)
        self.assertNotEqual(pod_of("steward", {}), pod_of("steward", {"options": {"full_ratio": 0.9}}))

    def test_the_default_install_requests_under_1_gib(self) -> None:
        sets = [it["spec"] for it in render({}) if it["kind"] in ("StatefulSet", "Deployment")]
        requests = [(it["replicas"], it["template"]["spec"]["containers"][0]["resources"]["requests"]) for it in sets]
        self.assertEqual(sum(count * int(it["memory"].removesuffix("Mi")) for count, it in requests), 992)

    def test_large_numbers_stay_whole(self) -> None:
        self.assertIn("--seed=12345678901", pod_of("chaos", VALUES["chaos"])["spec"]["containers"][0]["args"])
        self.assertIn("--seed=0", json.dumps(render({"chaos": {"experiment": "random", "seed": 0}})))
        self.assertIn(": 33554432", json.dumps(render({"options": {"osd_recovery_max_chunk": 32 << 20}})))

    def test_chaos_has_no_account_until_it_is_asked_for(self) -> None:
        self.assertFalse([name for _, _, name in names(render({})) if "chaos" in name])

    def test_the_gateways_get_their_pool_buckets_and_hosts_and_can_be_left_out(self) -> None:
        def pools(values: dict[str, Any]) -> Any:
            (data,) = (it["data"] for it in render(values) if "settings.json" in it.get("data", {}))
            return json.loads(data["settings.json"])["pools"]

        found = [pools(VALUES[it])["s3"] for it in ("default", "smallest", "production")]
        self.assertEqual(found, [{"size": 3}, {"size": 1}, {"pg_num": 128}])
        arguments = set(pod_of("gateway", EXAMPLE)["spec"]["containers"][0]["args"])
        self.assertLessEqual({"--s3-buckets=backups,media", "--s3-domains=localhost,s3.example.com"}, arguments)
        (ingress,) = (it["spec"] for it in render(EXAMPLE) if it["kind"] == "Ingress")
        self.assertEqual([it["host"] for it in ingress["rules"]], ["s3.example.com", "*.s3.example.com"])
        self.assertEqual(pools(VALUES["coded"])["cold"]["erasure"], {"k": 2, "m": 2})
        arguments = set(pod_of("gateway", VALUES["coded"])["spec"]["containers"][0]["args"])
        self.assertLessEqual({"--s3-buckets=hot=data,plain", "--s3-data-pool=cold"}, arguments)
        without = BUNDLED | {"gateway": {"enabled": False}}
        self.assertFalse([name for _, _, name in names(render(without)) if name.endswith(("gateway", "s3"))])
        self.assertEqual(list(pools(without)), ["data"])

    def test_bad_values_are_refused_by_name(self) -> None:
        cases: list[tuple[dict[str, Any], str]] = [
            ({"osds": {"replicas": 5}}, "osds"),
            ({"osd": {"replica": 5}}, "replica"),
            ({"osd": {"replicas": 2}}, "pools.data.size"),
            ({"osd": {"storage": {"size": "10GB"}}}, "size"),
            ({"osd": {"resources": {"limits": {"memory": "512m"}}}}, "memory"),
            ({"monitor": {"replicas": 2}}, "replicas"),
            ({"pools": {"a/b": {}}}, "a/b"),
            ({"pools": {"a": {"size": 2, "min_size": 3}}}, "min_size"),
            ({"pools": {"a": {"copies": 2}}}, "copies"),
            ({"pools": {"a": {"erasure": {"k": 4, "m": 2}}}}, "6 shards"),
            ({"pools": {"a": {"erasure": {"k": 2}}}}, "erasure"),
            ({"pools": {"a": {"erasure": {"k": 2, "m": 1}, "size": 3}}}, "both size and erasure"),
            ({"pools": {"a": {"erasure": {"k": 2, "m": 1}, "min_size": 1}}}, "below its k"),
            ({"pools": {"s3": {"erasure": {"k": 2, "m": 1}}}}, "gateway.pool must be replicated"),
            ({"gateway": {"dataPool": "cold"}}, "cold.* is not in pools"),
            ({"gateway": {"bucketPools": {"archive": "cold"}}}, "cold.* is not in pools"),
            ({"pools": {"data": None}, "gateway": {"enabled": False}}, "pools is empty"),
            ({"gateway": {"buckets": ["Photos"]}}, "buckets"),
            ({"gateway": {"buckets": ["metrics"]}}, "buckets"),
            ({"gateway": {"domains": ["s3.example.com:443"]}}, "domains"),
            ({"gateway": {"ingress": {"enabled": True}}}, "gateway.ingress.host"),
            ({"options": {"osd_max_backfill": 1}}, "osd_max_backfill"),
            ({"chaos": {"experiment": "all"}}, "experiment"),
            ({"networkPolicy": {"clients": [{}]}}, "clients"),
            ({"monitoring": {"bundled": {"enable": True}}}, "enable"),
            ({"monitoring": {"bundled": {"prometheus": {"retention": "0d"}}}}, "retention"),
            ({"monitoring": {"serviceMonitor": {"interval": "5m"}}}, "interval"),
            ({"monitoring": {"dashboards": {"labels": {"team": "a b"}}}}, "team"),
            ({"monitoring": {"runbookUrl": "page#top"}}, "runbookUrl"),
        ]
        for values, named in cases:
            with self.subTest(values), self.assertRaisesRegex(helm.HelmError, named):
                render(values)

    def test_it_keeps_in_step_with_the_product(self) -> None:
        schema = json.loads((Path(CHART) / "values.schema.json").read_text())
        table = (ROOT / "docs" / "options.md").read_text().partition("## Cluster options")[2]
        options = re.findall(r"^\| `([a-z_]+)` \|", table, re.MULTILINE)
        self.assertCountEqual(schema["properties"]["options"]["propertyNames"]["enum"], options)
        version = yaml.safe_load((Path(CHART) / "Chart.yaml").read_text())["appVersion"]
        self.assertIn(f'\nversion = "{version}"\n', (ROOT / "Cargo.toml").read_text())
