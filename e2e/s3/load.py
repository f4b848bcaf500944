"""A load generator that is the same for any S3 server. It signs beforehand, so it costs little while it runs."""

import re
import selectors
import socket
import time
from collections.abc import Iterable, Iterator

from tools import require
from wire import Wire, head, sha256

HEAD_ROOM = 4096
LENGTH = re.compile(rb"\r\ncontent-length: *(\d+)", re.IGNORECASE)


class Line:
    """One connection, with one request at a time."""

    def __init__(self, wire: Wire, expected: bytes) -> None:
        self.socket, self.expected = wire.connect(), expected
        self.socket.setblocking(False)
        self.unsent: list[memoryview] = []
        self.buffer = bytearray(HEAD_ROOM + len(expected))
        self.received = 0

    def send(self) -> None:
        sent = self.socket.sendmsg(self.unsent)
        while self.unsent and sent >= len(self.unsent[0]):
            sent -= len(self.unsent.pop(0))
        if self.unsent:
            self.unsent[0] = self.unsent[0][sent:]

    def receive(self) -> bool:
        """Says whether the answer is whole. It must be a success, with the expected body."""
        more = self.socket.recv_into(memoryview(self.buffer)[self.received :])
        require(more, "the server hung up")
        self.received += more
        # A server that leaves Nagle's algorithm on would otherwise wait 40 ms between its head and its body.
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
        start = self.buffer.find(b"\r\n\r\n", 0, min(self.received, HEAD_ROOM)) + 4
        length = LENGTH.search(self.buffer, 0, start)
        if not length or self.received < start + int(length[1]):
            return False
        is_right = self.received - start == len(self.expected) and self.buffer.startswith(self.expected, start)
        if not (is_right and self.buffer.startswith(b"HTTP/1.1 200")):
            require(False, f"a wrong answer: {bytes(self.buffer[:600])!r}")
        self.received = 0
        return True


def put(wire: Wire, paths: Iterable[str], body: bytes, concurrency: int) -> float:
    """Requests a second. The body's hash is signed, as SDKs do over plain HTTP."""
    headers = {"content-length": str(len(body)), "x-amz-content-sha256": sha256(body)}
    return _run(
        wire, [head(f"PUT {path}", wire.sign(f"PUT {path}", headers)) for path in paths], body, b"", concurrency
    )


def get(wire: Wire, paths: Iterable[str], body: bytes, concurrency: int) -> float:
    return _run(wire, [head(f"GET {path}", wire.sign(f"GET {path}", {})) for path in paths], b"", body, concurrency)


def _run(wire: Wire, heads: list[bytes], body: bytes, expected: bytes, concurrency: int) -> float:
    waiting: Iterator[bytes] = iter(heads)
    lines = [Line(wire, expected) for _ in range(concurrency)]

    def begin(line: Line) -> None:
        if request := next(waiting, None):
            line.unsent = [memoryview(request), memoryview(body)]
            line.send()
            if line.unsent:
                selector.modify(line.socket, selectors.EVENT_WRITE, line)
        else:
            selector.unregister(line.socket)
            line.socket.close()

    with selectors.DefaultSelector() as selector:
        began = time.monotonic()
        for line in lines:
            selector.register(line.socket, selectors.EVENT_READ, line)
            begin(line)
        while selector.get_map():
            ready = selector.select(120)
            require(ready, "the server is silent")
            for line in (key.data for key, _ in ready):
                if line.unsent:
                    line.send()
                    if not line.unsent:
                        selector.modify(line.socket, selectors.EVENT_READ, line)
                elif line.receive():
                    begin(line)
        return len(heads) / (time.monotonic() - began)
