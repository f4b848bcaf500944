"""What a scenario is given."""

import os
import shlex
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from ledger import Ledger
from release import Release
from tools import Skip, require_equal, run


@dataclass
class Stage:
    release: Release
    ledger: Ledger
    install_seconds: float
    install_limit_seconds: float
    _restarts: dict[str, int] = field(default_factory=dict)

    def settle(self) -> None:
        """What must hold after every scenario."""
        self.release.await_health()
        self.ledger.verify()
        pods = self.release.pods()
        restarted = [pod.name for pod in pods if pod.restarts > self._restarts.get(pod.uid, 0)]
        require_equal(restarted, [], "pods whose container has crashed or been killed")

    def forgive_restarts(self, node: str) -> None:
        self._restarts |= {pod.uid: pod.restarts for pod in self.release.pods() if pod.node == node}

    def three_nodes(self) -> dict[str, list[str]]:
        """The OSDs' pods by node, the node with two first."""
        by_node = defaultdict(list)
        for pod in self.release.pods("osd"):
            by_node[pod.node].append(pod.name)
        if len(by_node) != 3:
            raise Skip(f"it needs the OSDs on three nodes, and they are on {len(by_node)}")
        return dict(sorted(by_node.items(), key=lambda entry: -len(entry[1])))


def setting(variable: str) -> list[str]:
    if command := shlex.split(os.environ.get(variable, "")):
        return command
    raise Skip(f"{variable} is not set; see --help")


@contextmanager
def fault(hook: list[str], cause: str, cure: str, *arguments: str) -> Iterator[None]:
    run(*hook, cause, *arguments)
    try:
        yield
    finally:
        run(*hook, cure, *arguments)
