"""HTTP through `kubectl port-forward`, which is the one way in that every cluster has."""

import http.client
import re
import subprocess
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from tempfile import NamedTemporaryFile
from typing import NamedTuple

from tools import Failure, require, wait_for

RETRY_SECONDS = 90
SILENCE_SECONDS = 40


class Answer(NamedTuple):
    status: int
    body: bytes


@contextmanager
def forwarded(namespace: str, target: str, port: int) -> Iterator[int]:
    """Gives the local port."""
    command = ["kubectl", "-n", namespace, "port-forward", target, f":{port}"]
    # A file, since kubectl writes a line for each connection and would fill a pipe.
    with NamedTemporaryFile("a+") as log, subprocess.Popen(command, stdout=log, stderr=log) as process:

        def said() -> str:
            log.seek(0)
            return log.read()

        try:
            wait_for(f"a port-forward to {target}", said, 20)
            found = re.search(r"127\.0\.0\.1:(\d+)", said())
            if not found:
                raise Failure(f"cannot forward to {target}: {said()}")
            yield int(found[1])
        finally:
            process.kill()


def exchange(
    connection: http.client.HTTPConnection, method: str, path: str, token: str, body: bytes = b"", key: str = ""
) -> Answer:
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    connection.request(method, path, body or None, headers | ({"Idempotency-Key": key} if key else {}))
    response = connection.getresponse()
    return Answer(response.status, response.read())


class Tunnel:
    """A retrying client, for one thread. After a broken connection or a 503 it picks a pod afresh."""

    def __init__(self, namespace: str, port: int, pick_pod: Callable[[], str], token: Callable[[], str]) -> None:
        self._namespace, self._port, self._pick_pod, self._token = namespace, port, pick_pod, token
        self._resources = ExitStack()
        self._connection: http.client.HTTPConnection | None = None

    def ask(self, method: str, path: str, body: bytes = b"", token: str | None = None) -> Answer:
        token = self._token() if token is None else token
        key = "" if method == "GET" else uuid.uuid4().hex
        deadline = time.monotonic() + RETRY_SECONDS
        while True:
            try:
                answer = exchange(self._connect(), method, path, token, body, key)
                if answer.status == 503:
                    raise Failure(answer.body.decode())
                return answer
            except (OSError, http.client.HTTPException, Failure) as error:
                self.close()
                require(time.monotonic() < deadline, f"{method} {path} failed for {RETRY_SECONDS} s: {error!r}")
                time.sleep(0.2)

    def call(self, method: str, path: str, body: bytes = b"") -> bytes:
        answer = self.ask(method, path, body)
        require(200 <= answer.status < 300, f"{method} {path} gave {answer.status}: {answer.body!r}")
        return answer.body

    def close(self) -> None:
        self._resources.close()
        self._connection = None

    def _connect(self) -> http.client.HTTPConnection:
        if not self._connection:
            port = self._resources.enter_context(forwarded(self._namespace, self._pick_pod(), self._port))
            self._connection = http.client.HTTPConnection("127.0.0.1", port, timeout=SILENCE_SECONDS)
            self._resources.callback(self._connection.close)
        return self._connection
