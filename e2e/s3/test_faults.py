"""Real clients while daemons die, the collection of what they leave, and a cluster that cannot serve."""

import random
from collections.abc import Callable
from dataclasses import replace
from http.client import HTTPResponse

from balancer import Balancer
from clients import CLIENTS, MIB, round_trip, tree
from cluster import Cluster
from gateways import add_gateway, metric, stored, wait_until_ready
from stage import S3Case, SharedCase, target_of
from tools import wait_for
from wire import Wire, read_answer

FLAGS = ["--s3-pool-pg-num=8", "--s3-buckets=bucket"]
# The clients' transfers can pause for seconds on a busy machine, and a pin must not lapse.
QUICK = "--s3-collect-after=4s"


class Clients(SharedCase):
    def test_each_client_takes_a_tree_there_and_back(self) -> None:
        with tree() as root:
            for client in CLIENTS:
                with self.subTest(client):
                    round_trip(client, target_of(self.wire), root)


class Faults(S3Case):
    def start(self, cluster: Cluster, *flags: str) -> Wire:
        self.cluster = self.enterContext(cluster) if not cluster.running else cluster
        self.wire = add_gateway(cluster, "gateway-0", *FLAGS, *flags)
        self.s3, self.bucket = target_of(self.wire).boto(), "bucket"
        return self.wire

    def each_client_while(self, blow: Callable[[str], None], mend: Callable[[], None]) -> None:
        """The blow falls in mid-upload. In the end nothing is left of what the clients stored."""
        add_gateway(self.cluster, "gateway-1", *FLAGS, QUICK)
        gateways = {name: self.cluster.addresses[name] for name in ("gateway-0", "gateway-1")}
        with tree() as root:
            for client in CLIENTS:
                with self.subTest(client), Balancer(gateways, 3 * MIB, blow) as balancer:
                    round_trip(client, replace(target_of(self.wire), url=balancer.url), root)
                mend()
        wait_for("the garbage to go", lambda: [it["name"] for it in stored(self.cluster, "")] == ["b/bucket"])

    def test_clients_pass_while_an_osd_is_killed_and_its_data_is_backfilled(self) -> None:
        def kill_osd(_: str) -> None:
            victim = next(name for name in cluster.osds if name in cluster.running)
            cluster.kill(victim)
            cluster.call(f"POST /v1/osds/{cluster.osds.index(victim)}/out")

        def mend() -> None:
            living = [name for name in cluster.osds if name in cluster.running]
            self.assertEqual(len(living), 3)
            cluster.wait_until_clean()
            self.assertGreater(sum(metric(cluster, name, "shoal_recovered_objects_total") for name in living), 0)
            cluster.add_osd()
            cluster.wait_until_clean()

        cluster = Cluster(1, 4)
        self.start(cluster, QUICK)
        self.each_client_while(kill_osd, mend)

    def test_clients_pass_while_one_of_two_gateways_is_killed(self) -> None:
        def mend() -> None:
            [victim] = {"gateway-0", "gateway-1"} - set(self.cluster.running)
            self.cluster.restart(victim)
            wait_until_ready(self.cluster, victim)

        self.start(Cluster(1, 3), QUICK)
        self.each_client_while(self.cluster.kill, mend)

    def test_a_paused_download_and_a_paused_upload_outlast_the_garbage_around_them(self) -> None:
        wire, old, new = self.start(Cluster(1, 3), QUICK), random.randbytes(40 * MIB), random.randbytes(6 * MIB)
        self.put("k", old)
        get, put = "GET /bucket/k", "PUT /bucket/slow"
        with wire.begin(get, wire.sign(get, {})) as down, HTTPResponse(down) as download:
            download.begin()
            with wire.begin(put, wire.sign(put, {"content-length": str(len(new))})) as up:
                up.sendall(new[: 5 * MIB])
                self.put("k", b"replaced")
                # Each is garbage that is younger than the two transfers.
                for collected in 1, 2:
                    self.put("bait", bytes(MIB))
                    self.put("bait")
                    wait_for("the bait to go", lambda: self.collected_mib() >= collected)  # noqa: B023
                up.sendall(new[5 * MIB :])
                self.assertEqual(read_answer(up).status, 200)
            self.assertTrue(download.read() == old and self.get("slow")["Body"] == new)
        wait_for("the old version to go", lambda: self.collected_mib() == 42)

    def collected_mib(self) -> float:
        return metric(self.cluster, "gateway-0", "shoal_s3_collected_bytes_total") / MIB

    def test_a_full_cluster_refuses_writes_and_still_frees_space(self) -> None:
        cluster = self.enterContext(Cluster(1, 0))
        for _ in range(3):
            cluster.add_osd(capacity="256MiB")
        self.start(cluster, QUICK)
        self.put("large", bytes(20 * MIB))
        upload = {"Bucket": "bucket", "Key": "unfinished"}
        upload["UploadId"] = self.s3.create_multipart_upload(**upload)["UploadId"]
        self.s3.upload_part(PartNumber=1, Body=bytes(20 * MIB), **upload)
        cluster.configure(nearfull_ratio=0.05, backfillfull_ratio=0.06, full_ratio=0.07)
        wait_for("refusals", lambda: all(self.wire.call(f"PUT /bucket/{it}").status == 507 for it in range(30)))
        with self.fails(507, "InsufficientStorage"):
            self.put("more", bytes(MIB))
        self.s3.delete_object(Bucket="bucket", Key="large")
        self.s3.abort_multipart_upload(**upload)
        wait_for("room", lambda: self.wire.call("PUT /bucket/more", bytes(MIB)).status == 200)

    def test_a_cluster_that_cannot_serve_gives_503_and_sdks_try_again(self) -> None:
        wire, cluster = self.start(Cluster(1, 3)), self.cluster
        self.put("k", b"data")
        cluster.configure(client_op_timeout=1)
        cluster.kill("osd-0")
        cluster.kill("osd-1")
        answer = wait_for("a refusal", lambda: ((it := wire.call("GET /bucket/k")).status != 200 and it) or None)
        self.assertEqual((answer.error, answer.headers["retry-after"]), ((503, "ServiceUnavailable"), "1"))

        def mend(attempts: int, **_: object) -> None:
            if attempts == 1:
                cluster.restart("osd-0")
                cluster.restart("osd-1")
                cluster.wait_until_clean()

        s3 = target_of(wire).boto(attempts=3)
        s3.meta.events.register_first("needs-retry", mend)
        self.assertGreater(s3.put_object(Bucket="bucket", Key="k", Body=b"new")["ResponseMetadata"]["RetryAttempts"], 0)
        self.assertEqual(self.get("k")["Body"], b"new")
