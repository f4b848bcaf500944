"""S3 requests made by hand, for what no SDK would send, and for load."""

import hashlib
import hmac
import socket
import time
import urllib.parse
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from http.client import HTTPResponse
from xml.etree import ElementTree

ALGORITHM = "AWS4-HMAC-SHA256"
UNSIGNED = "UNSIGNED-PAYLOAD"


@dataclass(frozen=True)
class Answer:
    status: int
    headers: Mapping[str, str]
    body: bytes

    @property
    def error(self) -> tuple[int, str | None]:
        return self.status, ElementTree.fromstring(self.body).findtext("Code")


@dataclass(frozen=True)
class Wire:
    address: str
    access_key: str
    secret_key: str
    host: str | None = None
    clock_offset: float = 0

    def but(self, *, host: str | None = None, clock_offset: float = 0) -> "Wire":
        return replace(self, host=host, clock_offset=clock_offset)

    def sign(self, request: str, headers: Mapping[str, str]) -> dict[str, str]:
        """The headers of a request such as "GET /bucket/key?tagging", whose path is encoded already."""
        date = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(time.time() + self.clock_offset))
        signed = {"host": self.host or self.address, "x-amz-date": date, "x-amz-content-sha256": UNSIGNED, **headers}
        method, target = request.split(" ")
        path, _, query = target.partition("?")
        pairs = sorted(urllib.parse.parse_qsl(query, keep_blank_values=True))
        query = urllib.parse.urlencode(pairs, quote_via=urllib.parse.quote)
        names = ";".join(sorted(signed))
        lines = "".join(f"{name}:{signed[name]}\n" for name in sorted(signed))
        canonical = "\n".join([method, path, query, lines, names, signed["x-amz-content-sha256"]])
        signature = self._signature(ALGORITHM, date, sha256(canonical.encode()))
        credential = f"Credential={self.access_key}/{scope(date)}"
        return signed | {"authorization": f"{ALGORITHM} {credential}, SignedHeaders={names}, Signature={signature}"}

    def signed_chunks(self, headers: Mapping[str, str], chunks: Iterable[bytes], trailer: str = "") -> list[bytes]:
        """Each chunk as it is sent, the empty last one with its trailer."""
        date, signature, sent = headers["x-amz-date"], headers["authorization"][-64:], []
        for chunk in [*chunks, b""]:
            signature = self._signature(f"{ALGORITHM}-PAYLOAD", date, signature, sha256(b""), sha256(chunk))
            sent.append(f"{len(chunk):x};chunk-signature={signature}\r\n".encode() + chunk + b"\r\n")
        if trailer:
            signature = self._signature(f"{ALGORITHM}-TRAILER", date, signature, sha256(f"{trailer}\n".encode()))
            sent[-1] = sent[-1][:-2] + f"{trailer}\r\nx-amz-trailer-signature:{signature}\r\n\r\n".encode()
        return sent

    def call(self, request: str, body: bytes = b"", headers: Mapping[str, str] | None = None) -> Answer:
        return self.send(request, self.sign(request, headers or {}), body)

    def send(self, request: str, headers: Mapping[str, str], body: bytes = b"") -> Answer:
        """Signs nothing."""
        with self.begin(request, {"content-length": str(len(body)), **headers}) as connection:
            connection.sendall(body)
            return read_answer(connection, request)

    def begin(self, request: str, headers: Mapping[str, str]) -> socket.socket:
        connection = self.connect()
        connection.sendall(head(request, {"host": self.host or self.address, **headers}))
        return connection

    def connect(self) -> socket.socket:
        host, port = self.address.split(":")
        connection = socket.create_connection((host, int(port)), timeout=90)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return connection

    def _signature(self, kind: str, date: str, *rest: str) -> str:
        key = f"AWS4{self.secret_key}".encode()
        for part in [*scope(date).split("/"), "\n".join([kind, date, scope(date), *rest])]:
            key = hmac.digest(key, part.encode(), "sha256")
        return key.hex()


def head(request: str, headers: Mapping[str, str]) -> bytes:
    return "\r\n".join(
        [f"{request} HTTP/1.1", *(f"{name}: {value}" for name, value in headers.items()), "\r\n"]
    ).encode()


def read_answer(connection: socket.socket, request: str = "GET") -> Answer:
    with HTTPResponse(connection, method=request.split(" ")[0]) as response:
        response.begin()
        return Answer(response.status, {name.lower(): value for name, value in response.getheaders()}, response.read())


def scope(date: str) -> str:
    return f"{date[:8]}/us-east-1/s3/aws4_request"


def sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
