"""Buckets that keep their data in an erasure-coded pool."""

import random
from concurrent.futures import ThreadPoolExecutor

from clients import MIB, round_trip, tree
from cluster import Cluster
from gateways import add_gateway, stored
from stage import S3Case, target_of
from tools import attempt, require_refusal, wait_for


class DataPools(S3Case):
    def setUp(self) -> None:
        self.cluster = self.enterContext(Cluster(1, 4))
        self.cluster.create_pool("cold", erasure={"k": 2, "m": 2}, pg_num=4)

    def start(self, name: str, *flags: str) -> None:
        self.wire = add_gateway(self.cluster, name, "--s3-pool-pg-num=4", *flags)
        self.s3, self.bucket = target_of(self.wire).boto(), "bucket"

    def test_a_bucket_moves_on_to_a_coded_pool_and_each_object_stays_where_it_is(self) -> None:
        body = random.randbytes(4 * MIB + 7)
        self.start("gateway-0", "--s3-buckets=bucket")
        self.put("old", body)
        self.cluster.kill("gateway-0")
        self.start("gateway-1", "--s3-buckets=bucket=cold", "--s3-collect-after=4s")
        # More at once than there are buffers, so that some stripes are appended to.
        keys = [f"new-{index}" for index in range(20)]
        with ThreadPoolExecutor(len(keys)) as threads:
            list(threads.map(lambda key: self.put(key, body), keys))
        self.put("small", b"small")
        self.assertEqual([len(stored(self.cluster, "d/", pool)) for pool in ("s3", "cold")], [2, 40])

        self.cluster.kill("osd-0")
        for key in ["old", *keys]:
            self.assertEqual(self.get(key)["Body"], body)
        self.assertEqual(self.get("new-0", Range="bytes=4194300-")["Body"], body[4194300:])
        self.s3.delete_objects(Bucket=self.bucket, Delete={"Objects": [{"Key": key} for key in self.keys()]})
        wait_for("the stripes to go", lambda: not stored(self.cluster, "d/") and not stored(self.cluster, "", "cold"))

    def test_new_buckets_take_the_gateways_data_pool(self) -> None:
        self.start("gateway-0", "--s3-data-pool=cold")
        with tree() as root:
            round_trip("boto3", target_of(self.wire), root)
        self.assertEqual([bool(stored(self.cluster, "d/", pool)) for pool in ("s3", "cold")], [False, True])

    def test_the_records_cannot_be_in_a_coded_pool(self) -> None:
        flags = ["--listen", self.cluster.free_address(), "--monitors", self.cluster.monitor_list, "--s3-pool=cold"]
        require_refusal(attempt(self.cluster.binary, "gateway", *flags), "--s3-data-pool")
