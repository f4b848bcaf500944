"""One release of the chart, as helm, kubectl and the admin API show it."""

import base64
import json
import random
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from tools import Result, attempt, output_of, require, require_equal, wait_for
from tunnel import Tunnel

CHART = str(Path(__file__).resolve().parents[2] / "charts" / "shoal")
PORTS = {"monitor": 6789, "osd": 6800}
STEWARDS = 2
GATEWAYS = 2
HOLD = "shoal/hold-until"


class Pod(NamedTuple):
    name: str
    uid: str
    node: str
    is_ready: bool
    restarts: int
    spec: Any

    @staticmethod
    def of(item: Any) -> "Pod":
        metadata, status = item["metadata"], item["status"]
        conditions = {condition["type"]: condition["status"] for condition in status.get("conditions", [])}
        return Pod(
            metadata["name"],
            metadata["uid"],
            item["spec"].get("nodeName", ""),
            conditions.get("Ready") == "True" and "deletionTimestamp" not in metadata,
            sum(container["restartCount"] for container in status.get("containerStatuses", [])),
            item["spec"],
        )


class Release:
    def __init__(self, namespace: str, name: str, flags: list[str]) -> None:
        """The flags go to every `helm install`."""
        self.namespace, self.name, self.flags = namespace, name, flags
        self.selector = f"app.kubernetes.io/instance={name}"
        self.unreachable_node = ""
        self.admin = self.tunnel("monitor")

    def helm(self, command: str, *words: str) -> Result:
        return attempt(*self.helm_command(command, *words))

    def helm_command(self, command: str, *words: str) -> list[str]:
        chart = [CHART] if command in ("install", "upgrade") else []
        return ["helm", command, self.name, *chart, "-n", self.namespace, *words]

    def install(self, *flags: str) -> str:
        return output_of(self.helm("install", "--wait", *self.flags, *flags))

    def upgrade(self, values: str) -> str:
        return output_of(self.helm("upgrade", "--reuse-values", "--wait", "--set", values))

    def uninstall(self) -> None:
        self.admin.close()
        output_of(self.helm("uninstall"))
        wait_for("the pods to go", lambda: not self.pods())

    def try_kubectl(self, *words: str, stdin: str = "") -> Result:
        return attempt("kubectl", "-n", self.namespace, *words, stdin=stdin)

    def kubectl(self, *words: str, stdin: str = "") -> str:
        return output_of(self.try_kubectl(*words, stdin=stdin))

    def items(self, kinds: str, narrower: str = "") -> list[Any]:
        listed = self.kubectl("get", kinds, "-l", self.selector + narrower, "-o", "json")
        return list(json.loads(listed)["items"])

    def pods(self, components: str = "monitor,osd,steward,gateway") -> list[Pod]:
        return [Pod.of(item) for item in self.items("pods", f",app.kubernetes.io/component in ({components})")]

    def ready_pod(self, component: str) -> str:
        pods = [pod.name for pod in self.pods(component) if pod.is_ready and pod.node != self.unreachable_node]
        require(pods, f"no {component} pod is ready")
        return random.choice(pods)

    @cached_property
    def prefix(self) -> str:
        """What the names of its objects start with."""
        return str(
            self.items("deployments", ",app.kubernetes.io/component=steward")[0]["metadata"]["name"]
        ).removesuffix("-steward")

    def secrets(self, suffix: str = "") -> dict[str, str]:
        data = json.loads(self.kubectl("get", "secret", self.prefix + suffix, "-o", "json"))["data"]
        return {key: base64.b64decode(value).decode() for key, value in data.items()}

    @cached_property
    def token(self) -> str:
        """Read once, so that every later request shows that it has survived."""
        return self.secrets()["admin-token"]

    def tunnel(self, component: str) -> Tunnel:
        return Tunnel(self.namespace, PORTS[component], lambda: self.ready_pod(component), lambda: self.token)

    def try_shoal(self, *words: str, pod: str = "", stdin: str = "") -> Result:
        pod = pod or wait_for("a steward", lambda: self.ready_pod("steward"))
        return self.try_kubectl("exec", *(["-i"] if stdin else []), pod, "--", "shoal", *words, stdin=stdin)

    def shoal(self, *words: str, pod: str = "", stdin: str = "") -> str:
        return output_of(self.try_shoal(*words, pod=pod, stdin=stdin))

    def get(self, route: str) -> Any:
        return json.loads(self.admin.call("GET", f"/v1/{route}"))

    def osds(self) -> dict[str, Any]:
        """The newest OSD in each pod."""
        return {osd["seat"]: osd for osd in sorted(self.get("osdmap")["osds"], key=lambda osd: osd["id"])}

    def leader(self) -> str:
        return str(self.get("status")["monitors"]["leader"]).split(".")[0]

    def is_clean(self) -> bool:
        return all({"active", "clean"} <= set(state.split("+")) for state in self.get("status")["pgs"]["by_state"])

    def check_health(self) -> bool:
        """Every daemon that the chart asks for is there and well, and no other is on the books."""
        pods = self.pods()
        require_equal([pod.name for pod in pods if not pod.is_ready], [], "pods that are not ready")
        sets = {item["metadata"]["name"]: item["spec"]["replicas"] for item in self.items("statefulsets")}
        osds, monitors = sets[f"{self.prefix}-osd"], sets[f"{self.prefix}-monitor"]
        require_equal(len(pods), osds + monitors + STEWARDS + GATEWAYS, "pods")
        status = self.get("status")
        require(status["health"] == "HEALTH_OK", f"the health checks are {status['checks']}")
        require_equal([status["osds"][count] for count in ("total", "up", "in")], [osds] * 3, "OSDs, up and in")
        found = (status["monitors"]["total"], len(status["monitors"]["quorum"]))
        require_equal(found, (monitors, monitors), "monitors, and their quorum")
        return True

    def await_health(self) -> None:
        wait_for("a healthy cluster", self.check_health)

    def delete_pods(self, *names: str) -> None:
        """Returns once they are told to stop and are gone. Their successors may not be there yet."""
        old = {pod.uid for pod in self.pods() if pod.name in names}
        self.kubectl("delete", "pod", *names, "--wait=false")
        wait_for("the pods to go", lambda: old.isdisjoint(pod.uid for pod in self.pods()))

    @contextmanager
    def held_away(self, pod: str) -> Iterator[None]:
        """The OSD's pod runs meanwhile, but it does not start."""
        try:
            self.kubectl("annotate", "pvc", f"data-{pod}", f"{HOLD}=2999-01-01T00:00:00Z")
            self.delete_pods(pod)
            yield
        finally:
            self.kubectl("annotate", "pvc", f"data-{pod}", f"{HOLD}-")
