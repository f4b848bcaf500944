"""What has been written, and clients that keep writing."""

import json
import random
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

from release import Release
from tools import note, require, require_equal, wait_for
from tunnel import Tunnel

OBJECTS = "/v1/pools/data/objects"
FIRST_SIZES = [0, 1 << 20, 5 << 20, *range(1, 96_000, 1000)]
NAMES_UNDER_LOAD = 32


class Ledger:
    """The last acknowledged content of every object in the pool `data`."""

    def __init__(self, release: Release) -> None:
        self._release = release
        self.contents: dict[str, bytes] = {}

    def fill(self) -> None:
        with closing(self._release.tunnel("osd")) as tunnel:
            for size in FIRST_SIZES:
                self._write(tunnel, f"first/{size}", size)

    def verify(self) -> None:
        with closing(self._release.tunnel("osd")) as tunnel:
            listed = {entry["name"] for entry in json.loads(tunnel.call("GET", OBJECTS))["objects"]}
            require_equal(listed ^ self.contents.keys(), set(), "objects that are lost, or were never written")
            for name in self.contents:
                self._check(tunnel, name)

    @contextmanager
    def under_load(self) -> Iterator["Load"]:
        """Each object is read before it is overwritten, so no lost write is covered up."""

        def step(count: int) -> None:
            name = f"load/{count % NAMES_UNDER_LOAD}"
            if name in self.contents:
                self._check(tunnel, name)
            self._write(tunnel, name, random.randrange(1, 32_000))

        with closing(self._release.tunnel("osd")) as tunnel, Load("HTTP", step, 0.05).running() as load:
            yield load

    def _write(self, tunnel: Tunnel, name: str, size: int) -> None:
        content = random.randbytes(size)
        tunnel.call("PUT", f"{OBJECTS}/{name}", content)
        self.contents[name] = content

    def _check(self, tunnel: Tunnel, name: str) -> None:
        require(tunnel.call("GET", f"{OBJECTS}/{name}") == self.contents[name], f"{name} is not as it was written")


class Load:
    """Repeats a step in a thread. One step that fails is the scenario's failure."""

    def __init__(self, label: str, step: Callable[[int], None], pause_seconds: float) -> None:
        self._label, self._step, self._pause_seconds = label, step, pause_seconds
        self._stop = threading.Event()
        self._count, self._longest_seconds = 0, 0.0

    @contextmanager
    def running(self) -> Iterator["Load"]:
        with ThreadPoolExecutor(1) as pool:
            self._thread = pool.submit(self._repeat)
            try:
                self.await_steps(1)
                yield self
                self.await_steps(1)
            finally:
                self._stop.set()
            self._thread.result()
        note(f"{self._label} client: {self._count} writes, none failed, the longest {self._longest_seconds:.1f} s")

    def await_steps(self, count: int = NAMES_UNDER_LOAD) -> None:
        goal = self._count + count
        wait_for(f"the {self._label} client's writes", lambda: self._count >= goal or self._thread.done())
        if self._thread.done():
            self._thread.result()

    def _repeat(self) -> None:
        while not self._stop.wait(self._pause_seconds):
            started = time.monotonic()
            self._step(self._count)
            self._longest_seconds = max(self._longest_seconds, time.monotonic() - started)
            self._count += 1
