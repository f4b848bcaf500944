"""What the chart gives to Prometheus and Grafana, with no cluster."""

import json
import re
import unittest
from tempfile import TemporaryDirectory
from typing import Any

import helm_python as helm
import yaml

from release import CHART
from test_chart import BUNDLED, ROOT, pod_of, pods, render

DAEMONS = {"monitor": 6789, "osd": 6800, "steward": 6900, "gateway": 7480}
DASHBOARDS = {f"shoal-{path.name}": json.loads(path.read_text()) for path in (ROOT / "dashboards").glob("*.json")}


def find(documents: list[Any], kind: str, name: str) -> Any:
    (found,) = (it for it in documents if (it["kind"], it["metadata"]["name"]) == (kind, name))
    return found


def having(labels: dict[str, str], documents: list[Any]) -> list[Any]:
    return [it for it in documents if labels.items() <= it["metadata"]["labels"].items()]


def dashboards_in(maps: list[Any]) -> dict[str, Any]:
    return {name: json.loads(text) for it in maps for name, text in it["data"].items()}


class Monitoring(unittest.TestCase):
    def test_a_packaged_chart_gives_the_sidecar_every_dashboard_unchanged(self) -> None:
        with TemporaryDirectory() as folder:
            documents = render({}, chart_path=str(helm.package(CHART, destination=folder)))
        self.assertEqual(len(DASHBOARDS), 3)
        self.assertEqual(dashboards_in(having({"grafana_dashboard": "1"}, documents)), DASHBOARDS)

    def test_the_sidecars_label_can_be_replaced_and_stays_text(self) -> None:
        documents = render({"monitoring": {"dashboards": {"labels": {"grafana_dashboard": None, "board": 1}}}})
        self.assertEqual(dashboards_in(having({"board": "1"}, documents)), DASHBOARDS)
        self.assertFalse([it for it in documents if "grafana_dashboard" in it["metadata"]["labels"]])

    def test_annotations_name_each_daemons_port_and_yield_to_the_users(self) -> None:
        for component, port in DAEMONS.items():
            metadata = pod_of(component, {})["metadata"]
            self.assertEqual(metadata["annotations"]["prometheus.io/port"], str(port))
            self.assertEqual(metadata["labels"]["release"], "shoal")
            own = pod_of(component, {"podAnnotations": {"prometheus.io/scrape": "false"}})
            self.assertEqual(own["metadata"]["annotations"]["prometheus.io/scrape"], "false")
        self.assertNotIn("prometheus.io", json.dumps(render({"monitoring": {"scrapeAnnotations": False}})))

    def test_turning_it_on_restarts_no_daemon(self) -> None:
        for component in DAEMONS:
            self.assertEqual(pod_of(component, {}), pod_of(component, {"monitoring": BUNDLED["monitoring"]}))

    def test_the_service_monitor_finds_each_daemon_once_ready_or_not(self) -> None:
        documents = render(BUNDLED) + render(BUNDLED, "other")
        spec = find(documents, "ServiceMonitor", "shoal-metrics")["spec"]
        services = [it["spec"] for it in having(spec["selector"]["matchLabels"], documents)]
        self.assertEqual(sorted(it["ports"][0]["port"] for it in services), list(DAEMONS.values()))
        (endpoint,) = spec["endpoints"]
        for service in services:
            self.assertTrue(service["publishNotReadyAddresses"])
            self.assertEqual(service["ports"][0]["name"], endpoint["port"])
            self.assertEqual(len(having(service["selector"], list(pods(documents)))), 1)
        self.assertLessEqual({"release", "component"}, {it["targetLabel"] for it in endpoint["relabelings"]})

    def test_the_rules_are_the_sources_for_this_release_alone(self) -> None:
        page = "https://example.com/a?b='c'&d=\"e\""
        documents = render({"monitoring": BUNDLED["monitoring"] | {"runbookUrl": page}}, "shoal.b", "123")
        (rules,) = (it["spec"] for it in documents if it["kind"] == "PrometheusRule")
        (files,) = (it["data"] for it in documents if "alerts.yaml" in it.get("data", {}))
        self.assertEqual(yaml.safe_load(files["alerts.yaml"]), rules)
        source = yaml.safe_load((ROOT / "dashboards" / "alerts.yaml").read_text())
        for rule, original in zip(rules["groups"][0]["rules"], source["groups"][0]["rules"], strict=True):
            metrics = re.findall(r"\bshoal_\w+", original["expr"])
            self.assertEqual(rule["expr"].count('namespace="123", release="shoal.b"}'), len(metrics))
            anchor = original["annotations"]["runbook_url"].split("#")[1]
            self.assertEqual(rule["annotations"]["runbook_url"], f"{page}#{anchor}")

    def test_the_bundled_prometheus_follows_scaling_and_keeps_its_history(self) -> None:
        values = {"monitoring": {"bundled": {"enabled": True}}}
        scaled = values | {"osd": {"replicas": 5}}
        self.assertEqual(pod_of("prometheus", values), pod_of("prometheus", scaled))
        self.assertFalse(pod_of("prometheus", values)["spec"]["automountServiceAccountToken"])
        documents = render(scaled)
        files = find(documents, "ConfigMap", "shoal-prometheus")["data"]
        targets = [it["targets"][0] for it in json.loads(files["targets.json"])]
        self.assertEqual((len(targets), targets[-1]), (8, "shoal-osd-4.shoal-osd:6800"))
        stewards, gateways = yaml.safe_load(files["prometheus.yaml"])["scrape_configs"][0]["dns_sd_configs"]
        for name in stewards["names"] + gateways["names"]:
            self.assertEqual(find(documents, "Service", name)["spec"]["clusterIP"], "None")

    def test_the_bundled_grafana_has_its_files_and_a_password_of_its_own(self) -> None:
        values = {"monitoring": {"bundled": {"enabled": True}, "dashboards": {"enabled": False}}}
        documents = render(values)
        self.assertEqual(having({"grafana_dashboard": "1"}, documents), [])
        volumes = {it["name"]: it for it in pod_of("grafana", values)["spec"]["volumes"]}
        mounted = [it["configMap"]["name"] for it in volumes["dashboards"]["projected"]["sources"]]
        self.assertEqual(dashboards_in([find(documents, "ConfigMap", name) for name in mounted]), DASHBOARDS)
        (source,) = yaml.safe_load(find(documents, "ConfigMap", "shoal-grafana")["data"]["source.yaml"])["datasources"]
        (port,) = find(documents, "Service", "shoal-prometheus")["spec"]["ports"]
        self.assertEqual(source["url"], f"http://shoal-prometheus:{port['port']}")
        self.assertNotEqual(find(documents, "Secret", "shoal-grafana"), find(render(values), "Secret", "shoal-grafana"))

    def test_the_network_policy_lets_the_bundled_pair_work_and_no_daemon_query(self) -> None:
        rules = find(render(BUNDLED), "NetworkPolicy", "shoal")["spec"]["ingress"]

        def ports_open_to(component: str) -> set[int]:
            pod = [pod_of(component, BUNDLED)]
            fitting = (it for it in rules if having(it["from"][0]["podSelector"]["matchLabels"], pod))
            return {port["port"] for rule in fitting for port in rule["ports"]}

        self.assertEqual(ports_open_to("prometheus"), set(DAEMONS.values()))
        self.assertIn(9090, ports_open_to("grafana"))
        self.assertNotIn(9090, ports_open_to("osd"))
