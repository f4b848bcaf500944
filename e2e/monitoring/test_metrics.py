"""Each daemon's /metrics passes promtool, and is what docs/metrics.md says."""

import re
import socket
import subprocess
import unittest
from pathlib import Path

from cluster import PATIENCE_SECONDS, Cluster, fetch
from tools import attempt, run, wait_for

REFERENCE = Path(__file__).resolve().parents[2] / "docs" / "metrics.md"
SECTIONS = {
    "monitor": ["Every daemon", "A monitor, about itself", "A monitor, about the cluster"],
    "osd": ["Every daemon", "An OSD"],
    "gateway": ["Every daemon", "A gateway"],
    "steward": ["Every daemon", "The steward"],
}
PRIVATE_MOUNTS = ["unshare", "--user", "--map-root-user", "--mount"]
# The steward starts only where a pod has its service account.
AS_IN_A_POD = """
account=/var/run/secrets/kubernetes.io/serviceaccount
mount -t tmpfs tmpfs /var/run && mkdir -p $account && cp "$0" $account/ca.crt &&
echo none > $account/token && printf default > $account/namespace && exec env "$@"
"""

# By name: the type, and the labels.
Families = dict[str, tuple[str, set[str]]]


def documented(daemon: str) -> Families:
    sections = dict(section.split("\n", 1) for section in REFERENCE.read_text().split("\n## ")[1:])
    text = "".join(sections[title] for title in SECTIONS[daemon])
    rows = re.findall(r"^\| `(\w+)(?:\{(.*?)\})?` \| (\w+) \|", text, re.MULTILINE)
    return {name: (kind, set(re.findall(r"\w+", labels))) for name, labels, kind in rows}


def served(page: str) -> Families:
    families: Families = {}
    for line in page.splitlines():
        if line.startswith("# TYPE "):
            name, kind = line.split()[2:]
            families[name] = kind, set()
        elif not line.startswith("#"):
            families[name][1].update(set(re.findall(r'(\w+)="', line)) - {"le"})
    return families


class Pages(unittest.TestCase):
    cluster: Cluster

    @classmethod
    def setUpClass(cls) -> None:
        cls.cluster = Cluster(3, 1, credentials=True).__enter__()
        cls.addClassCleanup(cls.cluster.close)

    def check(self, daemon: str, address: str, sign: str) -> str:
        """Scrapes, with no token, until the page matches `sign`."""
        page = wait_for(
            f"{sign} from the {daemon}",
            lambda: text if re.search(sign, text := fetch(address, "GET /metrics").decode()) else None,
            PATIENCE_SECONDS,
        )
        lint = attempt("promtool", "check", "metrics", stdin=page)
        self.assertEqual((lint.returncode, lint.stdout + lint.stderr), (0, ""))
        self.assertEqual(served(page), documented(daemon))
        for name in ("process_cpu_seconds_total", "process_resident_memory_bytes"):
            self.assertGreater(float(re.findall(f"\n{name} (.*)", page)[0]), 0)
        return page

    def test_the_leader_and_its_followers(self) -> None:
        commits = {}
        for name in self.cluster.monitors:
            page = self.check("monitor", self.cluster.addresses[name], 'shoal_osd_up{osd="0"} 1')
            commits[name] = int(re.findall(r"shoal_raft_commit_seconds_count (\d+)", page)[0])
        self.assertGreater(sum(commits.values()), 0)

    def test_an_osd(self) -> None:
        self.cluster.configure(osd_max_backfills=7, osd_recovery_max_active=11)
        page = self.check("osd", self.cluster.addresses["osd-0"], "\nshoal_rops_limit 11\n")
        self.assertIn("\nshoal_reservations_limit 7\n", page)
        self.assertIn('\nshoal_osd_info{host="host-0",osd="0",zone="default"} 1\n', page)
        self.assertNotIn("\nshoal_store_capacity_bytes 0\n", page)
        steps = set(re.findall(r'step="(\w+)"', page))
        self.assertEqual({step for step in steps if f"`{step}`" not in REFERENCE.read_text()}, set())

    def test_a_gateway(self) -> None:
        cluster, address = self.cluster, self.cluster.free_address()
        flags = ["--listen", address, "--monitors", cluster.monitor_list, "--s3-await-pool"]
        cluster.start("gateway", cluster.binary, "gateway", *flags)
        self.check("gateway", address, "\nshoal_s3_requests_active 0")
        self.assertIn(b'"/readyz":{"get":', fetch(address, "GET /openapi.json"))

    def test_the_steward(self) -> None:
        if subprocess.run([*PRIVATE_MOUNTS, "true"], check=False).returncode != 0:
            self.skipTest("this machine allows no user namespaces")
        cluster, address = self.cluster, self.cluster.free_address()
        key, authority = str(cluster.folder / "ca.key"), str(cluster.folder / "ca.crt")
        run(
            "openssl",
            "req",
            "-x509",
            "-newkey",
            "ed25519",
            "-nodes",
            "-subj",
            "/CN=a",
            "-keyout",
            key,
            "-out",
            authority,
        )
        # Its Kubernetes is a port that this test holds, and does not listen on.
        with socket.socket() as kubernetes:
            kubernetes.bind(("127.0.0.1", 0))
            variables = ["KUBERNETES_SERVICE_HOST=127.0.0.1", f"KUBERNETES_SERVICE_PORT={kubernetes.getsockname()[1]}"]
            steward = [cluster.binary, "steward", "--osd-set=osd", "--listen", address]
            access = ["--monitors", cluster.monitor_list, f"--token={cluster.token}"]
            cluster.start("steward", *PRIVATE_MOUNTS, "sh", "-c", AS_IN_A_POD, authority, *variables, *steward, *access)
            self.check("steward", address, "\nshoal_steward_budget_failures_total [1-9]")
            self.assertIn(b'"/readyz":{"get":', fetch(address, "GET /openapi.json"))
            cluster.kill("steward")
