"""A real cluster on loopback, of the binary in SHOAL_TEST_BINARY."""

import json
import os
import random
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from http.client import HTTPException
from pathlib import Path
from typing import Any, final

from tools import Failure, require, wait_for

POOL = "data"
PATIENCE_SECONDS = 90
LOG_LINES_SHOWN = 20
# A proxy in the environment must not see loopback traffic.
OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def fetch(address: str, request: str, body: bytes | None = None, token: str | None = None) -> bytes:
    """Sends a request such as "GET /metrics". Anything but success is a Failure."""
    method, path = request.split(" ", 1)
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    message = urllib.request.Request(f"http://{address}{path}", body, headers, method=method)
    try:
        with OPENER.open(message, timeout=40) as response:
            return bytes(response.read())
    except urllib.error.HTTPError as error:
        raise Failure(f"{request} on {address} gave {error.code}: {error.read().decode()}") from None
    except (OSError, HTTPException) as error:
        raise Failure(f"{request} on {address}: {error}") from None


@final
class Cluster(ExitStack):
    """Entering it starts the daemons, and leaving it ends them. They are named like `monitor-0` and `osd-2`."""

    def __init__(self, monitors: int = 3, osds: int = 3, *, credentials: bool = False) -> None:
        super().__init__()
        self.token = secrets.token_hex(16) if credentials else None
        self.addresses: dict[str, str] = {}
        self.monitors = [f"monitor-{index}" for index in range(monitors)]
        self.osds: list[str] = []
        self.running: dict[str, subprocess.Popen[bytes]] = {}
        self._first_osds = osds
        self._commands: dict[str, list[str]] = {}
        self._ports = iter(random.sample(range(20000, 30000), 1000))
        self._environment = {name: value for name, value in os.environ.items() if not name.startswith("SHOAL_")}
        if self.token:
            self._environment |= {"SHOAL_CLUSTER_SECRET": secrets.token_hex(16), "SHOAL_ADMIN_TOKEN": self.token}

    def __enter__(self) -> "Cluster":
        binary = os.environ.get("SHOAL_TEST_BINARY")
        require(binary, "set SHOAL_TEST_BINARY to the shoal binary, such as target/debug/shoal")
        with ExitStack() as starting:
            self.folder = Path(starting.enter_context(tempfile.TemporaryDirectory(prefix="shoal-")))
            starting.push(self._end)
            # A copy, so that a restart runs the same build.
            self.binary = str(shutil.copy(str(binary), self.folder / "shoal"))
            self.addresses |= {name: self.free_address() for name in self.monitors}
            self.monitor_list = ",".join(self.addresses.values())
            for name in self.monitors:
                self._start_daemon(name, "monitor", "--peers", self.monitor_list)
            self.wait_until("a full quorum", lambda status: len(status["monitors"]["quorum"]) == len(self.monitors))
            for _ in range(self._first_osds):
                self.add_osd()
            self.push(starting.pop_all())
        return self

    def free_address(self) -> str:
        """Below the ports of outgoing connections, which could take one while its daemon is down."""
        for port in self._ports:
            with socket.socket() as probe:
                try:
                    probe.bind(("127.0.0.1", port))
                except OSError:
                    continue
            return f"127.0.0.1:{port}"
        raise Failure("no loopback port is free")

    def add_osd(self, host: str | None = None, zone: str | None = None, capacity: str = "10GiB") -> str:
        """Returns its name once it is up. `osd-N` has the id N."""
        index = len(self.osds)
        name = f"osd-{index}"
        self.osds.append(name)
        self.addresses[name] = self.free_address()
        place = [f"--host={host or f'host-{index}'}", *([f"--zone={zone}"] if zone else [])]
        self._start_daemon(name, "osd", "--monitors", self.monitor_list, "--capacity", capacity, *place)
        process = self.running[name]
        wait_for(f"{name} to boot", lambda: process.poll() or self.call("GET /v1/osdmap")["osds"][index:])
        require(process.poll() is None, f"{name} ended as it started")
        return name

    def start(self, name: str, *command: str) -> None:
        """Runs any program for as long as the cluster lasts."""
        self._commands[name] = list(command)
        self.restart(name)

    def restart(self, name: str) -> None:
        """Does not wait for it."""
        if name in self.running:
            self.kill(name)
        with (self.folder / f"{name}.log").open("ab") as log:
            self.running[name] = subprocess.Popen(self._commands[name], env=self._environment, stdout=log, stderr=log)

    def kill(self, name: str) -> None:
        process = self.running.pop(name)
        process.kill()
        process.wait()

    def leader(self) -> str:
        address = self.wait_until("a leader", lambda status: status["monitors"]["leader"])["monitors"]["leader"]
        return next(name for name in self.monitors if self.addresses[name] == address)

    def send(self, name: str, request: str, body: bytes | None = None) -> bytes:
        """To one daemon, with the admin token if there is one."""
        return fetch(self.addresses[name], request, body, self.token)

    def call(self, request: str, body: object = None) -> Any:
        """Sends JSON to a running monitor until it succeeds, as in `call("PUT /v1/config/osd_max_backfills", 2)`."""
        monitor = next(name for name in self.monitors if name in self.running)
        data = None if body is None else json.dumps(body).encode()
        return json.loads(wait_for(request, lambda: self.send(monitor, request, data) or b"null", PATIENCE_SECONDS))

    def configure(self, **options: float) -> None:
        for option, value in options.items():
            self.call(f"PUT /v1/config/{option}", value)

    def create_pool(self, name: str = POOL, **settings: object) -> None:
        self.call(f"PUT /v1/pools/{name}", settings)
        self.wait_until_clean()

    def put(self, objects: Mapping[str, bytes], pool: str = POOL) -> None:
        self._for_objects("PUT", pool, objects.items())

    def get(self, names: Iterable[str], pool: str = POOL) -> list[bytes]:
        return self._for_objects("GET", pool, ((name, None) for name in names))

    def wait_until(self, what: str, holds: Callable[[Any], object]) -> Any:
        """Returns the first `GET /v1/status` of which it holds."""
        return wait_for(what, lambda: holds(status := self.call("GET /v1/status")) and status, PATIENCE_SECONDS)

    def wait_until_clean(self) -> Any:
        return self.wait_until("clean PGs", lambda status: list(status["pgs"]["by_state"]) == ["active+clean"])

    def _for_objects(self, method: str, pool: str, objects: Iterable[tuple[str, bytes | None]]) -> list[bytes]:
        osd = next(name for name in self.osds if name in self.running)

        def send(item: tuple[str, bytes | None]) -> bytes:
            return self.send(osd, f"{method} /v1/pools/{pool}/objects/{urllib.parse.quote(item[0])}", item[1])

        with ThreadPoolExecutor(8) as threads:
            return list(threads.map(send, objects))

    def _start_daemon(self, name: str, *words: str) -> None:
        self.start(name, self.binary, *words, "--data", str(self.folder / name), "--listen", self.addresses[name])

    def _end(self, failure: object, *_: object) -> None:
        ended = [name for name, process in self.running.items() if process.poll() is not None]
        for name in list(self.running):
            self.kill(name)
        if failure or ended:
            for log in sorted(self.folder.glob("*.log")):
                lines = log.read_text(errors="replace").splitlines()[-LOG_LINES_SHOWN:]
                print(f"---- {log.name}", *lines, sep="\n", file=sys.stderr)
        require(failure or not ended, f"these ended by themselves: {ended}")
