"""Lost quorum, bad DNS and lost nodes."""

import http.client
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager

from ledger import Load
from release import PORTS
from stage import Stage, fault, setting
from tools import cordoned, nodes, require, require_equal, wait_for
from tunnel import exchange, forwarded

DNS_FAULT_SECONDS = 30
# How long a daemon may take to learn where the monitors are that it is not talking to.
ADDRESS_REFRESH_SECONDS = 10


def lost_quorum(stage: Stage) -> None:
    """With two monitors away, objects are served, and no probe counts against a daemon's life."""
    release = stage.release
    survivor, *others = [pod.name for pod in release.pods("monitor")]
    with stage.ledger.under_load() as load, cordoned(*nodes()):
        release.delete_pods(*others)
        wait_for("the last monitor to be unready", lambda: not any(pod.is_ready for pod in release.pods("monitor")))
        load.await_steps()
        require(all(pod.is_ready for pod in release.pods("osd")), "an OSD has left its Service")
        # The liveness probe is too patient to wait out, so ask what it asks.
        for pod in release.pods("monitor,osd"):
            if pod.name == survivor or pod.is_ready:
                container = pod.spec["containers"][0]
                with (
                    forwarded(release.namespace, pod.name, PORTS[container["name"]]) as port,
                    closing(http.client.HTTPConnection("127.0.0.1", port, timeout=20)) as connection,
                ):
                    answer = exchange(connection, "GET", container["livenessProbe"]["httpGet"]["path"], "")
                require_equal(answer.status, 200, f"the liveness of {pod.name}")


def dns_stale(stage: Stage) -> None:
    """All monitors get new addresses, and DNS gives the old ones for 30 s."""
    with bad_dns(stage, "stale", [pod.name for pod in stage.release.pods("monitor")]) as load:
        load.await_steps()


def dns_failing(stage: Stage) -> None:
    """The leader and an OSD restart, DNS does not answer for 30 s, and the rest serve."""
    time.sleep(ADDRESS_REFRESH_SECONDS + 1)
    with bad_dns(stage, "fail", [stage.release.leader(), f"{stage.release.prefix}-osd-0"]) as load:
        load.await_steps()


def isolate(stage: Stage) -> None:
    """The leader's node is cut off, and the other two serve."""
    leader = stage.release.leader()
    with lost_node(stage, next(pod.node for pod in stage.release.pods() if pod.name == leader), "isolate", "rejoin"):
        require(stage.release.leader() != leader, "the monitor that is cut off still leads")


def power_off(stage: Stage) -> None:
    """The node with two OSDs loses power, and boots again."""
    node = next(iter(stage.three_nodes()))
    with lost_node(stage, node, "power-off", "power-on"):
        stage.ledger.verify()
    stage.forgive_restarts(node)


@contextmanager
def bad_dns(stage: Stage, kind: str, pods: list[str]) -> Iterator[Load]:
    hook, release = setting("E2E_DNS_FAULTS"), stage.release
    with stage.ledger.under_load() as load, fault(hook, kind, "heal"):
        ends = time.monotonic() + DNS_FAULT_SECONDS
        release.delete_pods(*pods)
        yield load
        time.sleep(max(ends - time.monotonic(), 0))
        ready = [pod.name for pod in release.pods() if pod.name in pods and pod.is_ready]
        require(len(ready) < len(pods), "every pod came back, so DNS was never at fault")


@contextmanager
def lost_node(stage: Stage, node: str, cause: str, cure: str) -> Iterator[None]:
    """The node is lost in the middle of writes. The body runs while it is away, and nothing is written."""
    hook, release = setting("E2E_NODE_FAULTS"), stage.release
    its_osds = set(stage.three_nodes()[node])
    release.unreachable_node = node
    release.admin.close()
    with ExitStack() as loss:
        with stage.ledger.under_load() as load:
            loss.enter_context(fault(hook, cause, cure, node))
            wait_for(
                "its OSDs to be down", lambda: {it for it, osd in release.osds().items() if not osd["up"]} == its_osds
            )
            load.await_steps()
        yield
    release.await_health()
    release.unreachable_node = ""
