"""The OpenAPI documents are valid, and what a recovering cluster answers conforms to them."""

import json
import re
import unittest
from http.client import HTTPConnection, HTTPMessage
from typing import Any, final
from urllib.parse import parse_qsl, quote, urlsplit

from jsonschema import Draft202012Validator
from openapi_spec_validator import OpenAPIV31SpecValidator

from cluster import POOL, Cluster
from tools import require, wait_for

OBJECT = f"/v1/pools/{POOL}/objects/2026/cat.jpg"


def closed(schema: Any) -> Any:
    """The same, but with no room for fields that it does not name, which the documents leave for later versions."""
    if isinstance(schema, list):
        return [closed(item) for item in schema]
    if not isinstance(schema, dict):
        return schema
    rule = {"additionalProperties": False} if schema.get("type") == "object" and "properties" in schema else {}
    return rule | {key: closed(value) for key, value in schema.items()}


@final
class Described:
    """A daemon, every exchange with which must be as its own document says."""

    def __init__(self, cluster: Cluster, name: str) -> None:
        self.address, self.token = cluster.addresses[name], cluster.token
        self.document = json.loads(self._exchange("GET", "/openapi.json", None, {})[2])
        self.components = closed(self.document["components"])
        self.untried = {it["operationId"] for path in self.document["paths"].values() for it in path.values()}

    def call(self, request: str, status: int = 200, body: object = None, **headers: str) -> Any:
        method, target = request.split(" ")
        operation = self._operation(method, urlsplit(target).path)
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        if status < 400:
            used = {*headers, *dict(parse_qsl(urlsplit(target).query))}
            require(used <= {it["name"] for it in operation["parameters"]}, f"{request}: undocumented among {used}")
            if body is not None and not isinstance(body, bytes):
                self._validate(body, operation["requestBody"]["content"]["application/json"]["schema"])
        data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
        found, head, text = self._exchange(method, target, data, {"Authorization": f"Bearer {self.token}"} | headers)
        require(found == status, f"{request} gave {found}: {text!r}")
        if status < 300:
            self.untried.discard(operation["operationId"])
        return self._read(operation["responses"][str(status)], head, text)

    def _read(self, response: Any, head: HTTPMessage, text: bytes) -> Any:
        for name in response.get("headers", {}):
            require(name in head, f"no {name} in {head}")
        if "content" not in response:
            require(not text, f"an undocumented body: {text!r}")
            return head
        schema = response["content"][head["Content-Type"]]["schema"]
        match head["Content-Type"]:
            case "application/x-ndjson":
                return [self._validate(json.loads(line), schema) for line in text.splitlines()]
            case "application/json":
                value = self._validate(json.loads(text), schema)
                if codes := response.get("x-shoal-codes"):
                    require(value["error"]["code"] in codes, f"{value} is none of {codes}")
                return value
        return text

    def _validate(self, value: Any, schema: Any) -> Any:
        Draft202012Validator(schema | {"components": self.components}).validate(value)
        return value

    def _operation(self, method: str, path: str) -> Any:
        for template in sorted(self.document["paths"], key=lambda it: it.count("{")):
            pattern = re.sub(r"\{\w+\}", "[^/]+", re.sub(r"(?<=\}/)(\w+/)\{(name|object)\}$", r"\1.+", template))
            if re.fullmatch(pattern, path):
                return self.document["paths"][template][method.lower()]
        raise KeyError(path)

    def _exchange(self, method: str, target: str, body: bytes | None, headers: Any) -> tuple[int, HTTPMessage, bytes]:
        connection = HTTPConnection(self.address, timeout=60)
        try:
            connection.request(method, target, body, headers)
            response = connection.getresponse()
            return response.status, response.headers, response.read()
        finally:
            connection.close()


class OpenApiTest(unittest.TestCase):
    def test_every_operation_answers_as_its_valid_document_says(self) -> None:
        with Cluster(1, 4, credentials=True) as cluster:
            monitor, osd = Described(cluster, "monitor-0"), Described(cluster, "osd-0")
            for daemon in monitor, osd:
                OpenAPIV31SpecValidator(daemon.document).validate()
                for path in "/healthz", "/readyz", "/metrics", "/openapi.json":
                    daemon.call(f"GET {path}")
            monitor.call(f"PUT /v1/pools/{POOL}", body={"size": 3, "pg_num": 8})
            cluster.wait_until_clean()
            cluster.put({f"object-{index}": bytes(4096) for index in range(160)})
            self.use_objects(osd)
            self.use_snapshots(monitor, osd)
            self.operate(cluster, monitor)
            self.watch_recovery(cluster, monitor, osd)
            # The only monitor cannot be removed.
            self.assertEqual(monitor.untried | osd.untried, {"removeMonitor"})
            for daemon in monitor, osd:
                self.assertEqual(daemon.call("GET /openapi.json"), daemon.document, "it holds no cluster data")

    def use_objects(self, osd: Described) -> None:
        etag = osd.call(f"PUT {OBJECT}", body=b"whiskers", Idempotency_Key="once", If_None_Match="*")["etag"]
        osd.call(f"PUT {OBJECT}", 412, b"", If_None_Match="*")
        osd.call(f"GET {OBJECT}", 304, If_None_Match=etag)
        self.assertEqual(osd.call(f"HEAD {OBJECT}")["ETag"], etag)
        self.assertEqual(osd.call(f"GET {OBJECT}", 206, Range="bytes=-3", If_Range=etag), b"ers")
        osd.call(f"GET {OBJECT}", 416, Range="bytes=99-")
        osd.call(f"GET {OBJECT}", 401, Authorization="Bearer wrong")
        osd.call(f"GET {OBJECT}?snapshot=none", 404)
        osd.call(f"PUT {OBJECT}?append=true", body=b"!", If_Match=etag)
        osd.call(f"PUT {OBJECT}?offset=0", body=b"W")
        osd.call(f"PUT {OBJECT}?offset={64 << 20}", 413, b"x")
        # A generated client encodes the slashes.
        self.assertEqual(osd.call(f"GET /v1/pools/{POOL}/objects/{quote('2026/cat.jpg', safe='')}"), b"Whiskers!")
        attributes, omap = (OBJECT.replace("objects", kind) for kind in ("attributes", "omap"))
        osd.call(f"PATCH {attributes}", body={"set": {"owner": "ada"}, "remove": ["age"]})
        osd.call(f"GET {attributes}")
        osd.call(f"PUT {omap}?key=a", body=b"1")
        osd.call(f"PATCH {omap}", body={"set": {"b": "Mg=="}})
        osd.call(f"GET {omap}?limit=1")
        osd.call(f"GET {omap}?key=b")
        osd.call(f"GET {omap}?key=c", 404)
        osd.call(f"DELETE {omap}?all=true")
        for query in "limit=2", "prefix=2026/&after=2":
            osd.call(f"GET /v1/pools/{POOL}/objects?{query}")
        osd.call(f"DELETE {OBJECT}", 204)
        osd.call(f"DELETE {OBJECT}", 404)

    def use_snapshots(self, monitor: Described, osd: Described) -> None:
        pool = "/v1/pools/coded"
        monitor.call(f"PUT {pool}", body={"erasure": {"k": 2, "m": 1}, "pg_num": 1})
        osd.call(f"PUT {pool}/objects/a", body=b"old")
        monitor.call(f"PUT {pool}/snapshots/monday")
        osd.call(f"PUT {pool}/objects/a", body=b"new")
        self.assertEqual(osd.call(f"GET {pool}/objects/a?snapshot=monday"), b"old")
        osd.call(f"POST {pool}/rollback/a?snapshot=monday", 204)
        osd.call(f"GET {pool}/omap/a", 400)
        self.assertEqual(monitor.call(f"GET {pool}/snapshots"), monitor.call(f"GET {pool}")["snapshots"])
        monitor.call(f"DELETE {pool}/snapshots/monday")
        monitor.call(f"DELETE {pool}/snapshots/monday", 404)
        monitor.call(f"DELETE {pool}?confirm=true")

    def operate(self, cluster: Cluster, monitor: Described) -> None:
        monitor.call("POST /v1/tokens", body={"name": "reader", "read_only": True})
        monitor.call("POST /v1/tokens", 409, {"name": "reader"})
        monitor.call("GET /v1/tokens")
        monitor.call("POST /v1/s3-secrets")
        monitor.call("DELETE /v1/tokens/reader")
        monitor.call("PUT /v1/pools/brief", body={"pg_num": 1})
        monitor.call("DELETE /v1/pools/brief", 409)
        monitor.call("DELETE /v1/pools/brief?confirm=true")
        monitor.call("GET /v1/pools/brief", 404)
        monitor.call(f"DELETE /v1/monitors/{monitor.call('GET /v1/monitors')[0]['id']}", 409)
        placed = monitor.call(f"GET /v1/pools/{POOL}/locate/2026/cat.jpg")
        monitor.call(f"PUT /v1/pgs/{placed['pgid']}/upmap", body={"osds": placed["up"]})
        monitor.call(f"DELETE /v1/pgs/{placed['pgid']}/upmap")
        cluster.wait_until_clean()
        monitor.call(f"POST /v1/pgs/{placed['pgid']}/scrub")

    def watch_recovery(self, cluster: Cluster, monitor: Described, osd: Described) -> None:
        cluster.configure(osd_recovery_max_active=1, osd_recovery_max_single_start=1, osd_recovery_max_chunk=1024)
        monitor.call("PUT /v1/config/osd_recovery_sleep", body=1)
        monitor.call("PUT /v1/flags/noscrub")
        cluster.kill("osd-3")
        monitor.call("POST /v1/osds/3/out")

        def waiting() -> list[Any]:
            explained = [monitor.call(f"GET /v1/pgs/{pg['pgid']}/explain") for pg in monitor.call("GET /v1/pgs")]
            return [it for it in explained if it["slot"]]

        pgid = wait_for("a PG to wait for a slot", waiting, 60)[0]["pgid"]
        monitor.call(f"GET /v1/pgs/{pgid}")
        self.assertTrue(monitor.call("GET /v1/status")["checks"])
        self.assertTrue(monitor.call("GET /v1/what-if?down=0,1&host=host-2&only=down")["pgs"])
        self.assertTrue(monitor.call("GET /v1/events?after=1&limit=1000")["events"])
        self.assertTrue(monitor.call("GET /v1/osdmap/diff?from=1")["changes"])
        self.assertTrue(monitor.call(f"GET /v1/osdmap/diff?from={monitor.call('GET /v1/osdmap')['epoch'] - 1}"))
        wait_for(
            "a slot",
            lambda: any(it["local_reservations"]["in_progress"] for it in monitor.call("GET /v1/reservations")),
        )
        for path in "osds", "pools", f"pools/{POOL}", "config", "ok-to-stop?osds=0,1", "safe-to-destroy?osds=3":
            monitor.call(f"GET /v1/{path}")
        monitor.call("GET /v1/what-if?host=absent", 404)
        monitor.call("POST /v1/osds/3/lost", 409)
        osd.call("GET /v1/admin/dump_recovery_reservations")
        self.assertTrue(osd.call(f"GET /v1/admin/inventory?pool={POOL}"))

        monitor.call("DELETE /v1/config/osd_recovery_sleep")
        monitor.call("DELETE /v1/flags/noscrub")
        monitor.call(f"PUT /v1/pgs/{pgid}/upmap", body={"osds": [0, 1, 2]})
        cluster.wait_until_clean()
        osd.call(f"GET /v1/admin/pgs/{pgid}")
        osd.call(f"POST /v1/admin/pgs/{pgid}/scrub")
