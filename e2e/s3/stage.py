"""One cluster with credentials and two gateways, which the tests that break nothing share."""

import atexit
import functools
import random
import unittest
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from botocore.exceptions import ClientError

from clients import Target
from cluster import Cluster
from gateways import add_gateway
from wire import Wire


@functools.cache
def shared() -> tuple[Cluster, list[Wire]]:
    cluster = Cluster(1, 3, credentials=True).__enter__()
    atexit.register(cluster.close)
    flags = ["--s3-domains=s3.test", "--s3-pool-pg-num=8", "--s3-buckets=declared"]
    return cluster, [add_gateway(cluster, f"gateway-{index}", *flags) for index in range(2)]


def target_of(wire: Wire) -> Target:
    return Target(f"http://{wire.address}", wire.access_key, wire.secret_key)


class S3Case(unittest.TestCase):
    s3: Any
    bucket: str

    @contextmanager
    def fails(self, status: int, code: str) -> Iterator[None]:
        with self.assertRaises(ClientError) as caught:
            yield
        response = caught.exception.response
        self.assertEqual((response["ResponseMetadata"]["HTTPStatusCode"], response["Error"]["Code"]), (status, code))

    def put(self, key: str, body: bytes = b"", **more: object) -> Any:
        return self.s3.put_object(Bucket=self.bucket, Key=key, Body=body, **more)

    def get(self, key: str, **more: object) -> Any:
        answer = self.s3.get_object(Bucket=self.bucket, Key=key, **more)
        return answer | {"Body": answer["Body"].read()}

    def keys(self) -> list[str]:
        return [it["Key"] for it in self.s3.list_objects_v2(Bucket=self.bucket).get("Contents", [])]


class SharedCase(S3Case):
    """Each test has a bucket of its own. `other` goes through the second gateway."""

    cluster: Cluster
    wire: Wire
    other: Any

    @classmethod
    def setUpClass(cls) -> None:
        cls.cluster, wires = shared()
        cls.wire = wires[0]
        cls.s3, cls.other = (target_of(wire).boto() for wire in wires)

    def setUp(self) -> None:
        self.bucket = f"bucket-{random.getrandbits(48)}"
        self.s3.create_bucket(Bucket=self.bucket)
