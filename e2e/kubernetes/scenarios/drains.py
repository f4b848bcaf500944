"""Node drains, which evict only this release's pods."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from release import Release
from stage import Stage
from tools import background, cordoned, require, require_equal, run, wait_for


def drain_empty(stage: Stage) -> None:
    """A drain goes ahead on a cluster with no data."""
    with drained(stage.release, list(stage.three_nodes())[-1]):
        require_equal(stage.release.get("status")["objects"]["total"], 0, "objects")


def drain(stage: Stage) -> None:
    """The node with two OSDs is drained. A second drain is held, and goes on once the first node is back."""
    release, by_node = stage.release, stage.three_nodes()
    first, second, _ = by_node
    with stage.ledger.under_load() as load, ExitStack() as second_drain:
        with drained(release, first):
            second_drain.enter_context(cordoned(second))
            only_osds = f"{release.selector},app.kubernetes.io/component=osd"
            waiting = second_drain.enter_context(background(*drain_command(second, only_osds)))
            held = f"{by_node[second][0]} is held"
            wait_for(
                "the steward's refusal",
                lambda: held in release.kubectl("logs", release.ready_pod("steward"), "--tail=1"),
            )
            # Two refusals are five seconds apart, so the second follows the steward's verdict.
            lines = (line for line in waiting.stdout or [] if "disruption budget" in line)
            require(next(lines, None) and next(lines, None), "the second drain was not held")
            load.await_steps()
            require(release.osds()[by_node[second][0]]["up"], "the OSD that is held is down")
        said = waiting.communicate()[0]
        require_equal(waiting.returncode, 0, f"the second drain's exit status, after {said}")


def drain_dead_osd(stage: Stage) -> None:
    """An OSD that never starts again holds no drain once its data has healed, not even of its own node."""
    release, by_node = stage.release, stage.three_nodes()
    (own_node, (dead, _)), (other_node, _), _ = by_node.items()
    number = str(release.osds()[dead]["id"])
    with release.held_away(dead):
        release.shoal("osd", "out", number)
        wait_for("its data to heal", release.is_clean)
        with drained(release, other_node):
            require_equal([pod.restarts for pod in release.pods("osd") if pod.name == dead], [0], "its restarts")
        with drained(release, own_node):
            pass
    release.shoal("osd", "in", number)


@contextmanager
def drained(release: Release, node: str) -> Iterator[None]:
    with cordoned(node):
        run(*drain_command(node, release.selector))
        require_equal([pod.name for pod in release.pods() if pod.node == node], [], f"pods left on {node}")
        yield


def drain_command(node: str, selector: str) -> list[str]:
    return ["kubectl", "drain", node, "--pod-selector", selector, "--timeout=4m"]
