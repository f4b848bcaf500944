"""Spreads connections over gateways, as a Service does, and acts once some bytes have gone up."""

import socket
import socketserver
import threading
from collections.abc import Callable
from contextlib import suppress


class Balancer(socketserver.ThreadingTCPServer):
    daemon_threads = True
    request_queue_size = 128

    def __init__(self, gateways: dict[str, str], after_bytes: int, act: Callable[[str], None]) -> None:
        """`act` gets the name of the gateway whose connection is the first to carry so much."""
        super().__init__(("127.0.0.1", 0), socketserver.BaseRequestHandler)
        self.url = f"http://127.0.0.1:{self.server_address[1]}"
        self._gateways, self._after_bytes, self._act = list(gateways.items()), after_bytes, act
        self._first, self._turn = threading.Lock(), 0
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def server_close(self) -> None:
        self.shutdown()
        super().server_close()

    def finish_request(self, request: object, client_address: object) -> None:
        assert isinstance(request, socket.socket)
        self._turn = turn = (self._turn + 1) % len(self._gateways)
        for name, address in self._gateways[turn:] + self._gateways[:turn]:
            host, port = address.split(":")
            with suppress(ConnectionRefusedError), socket.create_connection((host, int(port))) as gateway:
                threading.Thread(target=self._relay, args=(gateway, request, None), daemon=True).start()
                return self._relay(request, gateway, name)

    def _relay(self, source: socket.socket, sink: socket.socket, gateway: str | None) -> None:
        carried = 0
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(1 << 18):
                carried += len(data)
                if gateway and carried > self._after_bytes and self._first.acquire(blocking=False):
                    self._act(gateway)
                sink.sendall(data)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)
