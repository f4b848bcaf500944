"""A first install, and a second release beside it."""

import http.client
import json
import secrets
import ssl
from collections import Counter
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from ledger import OBJECTS
from release import PORTS, Release
from scenarios.access import can
from stage import Stage
from tools import nodes, note, output_of, require, require_equal, run
from tunnel import exchange, forwarded

ZONE = "topology.kubernetes.io/zone"


def install(stage: Stage) -> None:
    """With no values: healthy when Helm returns, in time, small, and spread out."""
    release = stage.release
    require_equal(release.get("status")["health"], "HEALTH_OK", "health when `helm install --wait` returned")
    require_equal([pool["name"] for pool in release.get("pools")], ["data", "s3"], "pools")
    requests = [box["resources"]["requests"]["memory"] for pod in release.pods() for box in pod.spec["containers"]]
    mebibytes = sum(int(request.removesuffix("Mi")) for request in requests)
    note(f"installed in {stage.install_seconds:.1f} s, requesting {mebibytes} MiB")
    require(stage.install_seconds <= stage.install_limit_seconds, "that is over --install-limit")
    require(mebibytes < 1024, "that is 1 GiB or more")

    cluster = nodes()
    for component, count in ("monitor", 3), ("osd", 4):
        placed = Counter(pod.node for pod in release.pods(component))
        require_equal(placed.total(), count, f"{component} pods")
        require(max(placed.values()) - min(placed[node] for node in cluster) <= 1, f"uneven {component}s: {placed}")
    osds = release.osds()
    for pod in release.pods("osd"):
        zone = cluster[pod.node]["metadata"]["labels"].get(ZONE, "default")
        learnt = [osds[pod.name][fact] for fact in ("host", "zone", "weight")]
        require_equal(learnt, [pod.node, zone, 10 * 1024], f"the host, zone and MiB of {pod.name}")
    output_of(release.helm("test"))


def neighbour(stage: Stage) -> None:
    """A second release: a long name, one node, HTTPS, its own secret, pools and options, no ClusterRole."""
    first = stage.release
    second = Release(first.namespace, f"2nd.{first.name}-with-a-very-long-name".ljust(53, "e"), first.flags)
    node, token = first.pods("osd")[0].node, secrets.token_hex(16)
    values = {
        "nodeSelector": {"kubernetes.io/hostname": nodes()[node]["metadata"]["labels"]["kubernetes.io/hostname"]},
        "auth": {"existingSecret": "own"},
        "tls": {"existingSecret": "certificate"},
        "networkPolicy": {"enabled": True},
        "rbac": {"readNodes": False},
        "pools": {"data": None, "photos": {"pg_num": 8, "recovery_priority": 2}},
        "options": {"mon_warn_on_shared_host": 0, "osd_recovery_max_chunk": 16 << 20},
        "osd": {"replicas": 3, "storage": {"size": "2Gi"}},
        # It runs once the release is ready, and is the account that must not reach the first one.
        "chaos": {"experiment": "restart-osd"},
    }
    with TemporaryDirectory() as name:
        certificate, key, file = (str(Path(name) / it) for it in ("tls.crt", "tls.key", "values.json"))
        subject = ["-subj", "/CN=shoal", "-addext", "subjectAltName=IP:127.0.0.1", "-days", "1"]
        run("openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-keyout", key, "-out", certificate, *subject)
        first.kubectl("create", "secret", "tls", "certificate", "--cert", certificate, "--key", key)
        literals = [f"--from-literal=admin-token={token}", f"--from-literal=cluster-secret={secrets.token_hex(16)}"]
        first.kubectl("create", "secret", "generic", "own", *literals)
        Path(file).write_text(json.dumps(values))
        epoch = first.get("osdmap")["epoch"]
        try:
            second.install("-f", file)
            second.upgrade("options.osd_scrub_sleep=1s")
            output_of(second.helm("test"))
            check_declarations(second, node)
            check_https(second, ssl.create_default_context(cafile=certificate), token, first.token)
            for verb, kind in ("delete", "pod/"), ("delete", "pvc/data-"), ("patch", "pvc/data-"):
                answers = [can(second, "chaos", verb, f"{kind}{it.prefix}-osd-0") for it in (second, first)]
                require_equal(answers, [True, False], f"whether chaos may {verb} its own {kind}, and the other's")
            require_equal(first.admin.ask("GET", "/v1/status", token=token).status, 401, "the other's token")
            require_equal(first.get("osdmap")["epoch"], epoch, "the first release's epoch")
        finally:
            second.helm("uninstall")
            first.kubectl("delete", "pvc,pod,job", "-l", second.selector, "--wait=false")


def check_declarations(release: Release, node: str) -> None:
    require_equal({pod.node for pod in release.pods()}, {node}, "nodes")
    osdmap = json.loads(release.shoal("osd", "dump", "--format=json", pod=f"{release.prefix}-osd-0"))
    pools = [(pool["name"], pool["pg_num"], pool["recovery_priority"]) for pool in osdmap["pools"]]
    require_equal(pools, [("photos", 8, 2), ("s3", 32, 0)], "pools")
    require_equal([osd["weight"] for osd in osdmap["osds"]], [2048] * 3, "the OSDs' MiB")
    for option, value in ("osd_recovery_max_chunk", "16MiB"), ("osd_scrub_sleep", "1s"):
        require(value in release.shoal("config", "get", option), f"{option} is not {value}")
    require_equal(run("kubectl", "get", "clusterroles", "-l", release.selector, "-o", "name"), "", "ClusterRoles")


def check_https(release: Release, trust: ssl.SSLContext, token: str, wrong_token: str) -> None:
    path = f"{OBJECTS.replace('data', 'photos')}/cat"
    with forwarded(release.namespace, f"service/{release.prefix}-objects", PORTS["osd"]) as port:
        with closing(http.client.HTTPSConnection("127.0.0.1", port, timeout=40, context=trust)) as secure:
            require_equal(exchange(secure, "PUT", path, token, b"meow").status, 200, "a write over HTTPS")
            require_equal(exchange(secure, "GET", path, token), (200, b"meow"), "a read over HTTPS")
            require_equal(exchange(secure, "GET", path, wrong_token).status, 401, "the other release's token")
        with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=40)) as plain:
            require(exchange(plain, "GET", path, token).status >= 400, "an object is served without HTTPS")
