"""Objects and buckets, through boto3."""

import base64
import datetime
import hashlib
import random
import threading
import zlib
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from botocore.exceptions import ClientError

from clients import MIB
from stage import SharedCase

SIZES = [0, 1, MIB // 2, MIB // 2 + 1, 4 * MIB, 9 * MIB]


class Objects(SharedCase):
    def test_every_size_comes_back_through_the_other_gateway_with_its_md5_and_crc(self) -> None:
        for size in SIZES:
            data = random.randbytes(size)
            etag, crc = f'"{hashlib.md5(data).hexdigest()}"', base64.b64encode(zlib.crc32(data).to_bytes(4)).decode()
            self.assertEqual(self.put("k", data)["ETag"], etag)
            answer = self.other.get_object(Bucket=self.bucket, Key="k")
            self.assertEqual(
                (answer["ETag"], answer["ChecksumCRC32"], answer["Body"].read() == data), (etag, crc, True)
            )
            [listed] = self.other.list_objects_v2(Bucket=self.bucket)["Contents"]
            self.assertEqual((listed["ETag"], listed["Size"]), (etag, size))
            self.assertEqual(listed["LastModified"], answer["LastModified"])
        for _ in range(2):
            self.s3.delete_object(Bucket=self.bucket, Key="k")
        with self.fails(404, "NoSuchKey"):
            self.get("k")

    def test_ranges(self) -> None:
        for size in 100, 9 * MIB:
            data = random.randbytes(size)
            self.put("k", data)
            spans = {"0-0": (0, 1), "-7": (size - 7, size), "3-": (3, size), f"50-{size}": (50, size)}
            for text, (start, end) in (spans | {f"{size // 3}-{size // 2}": (size // 3, size // 2 + 1)}).items():
                answer = self.get("k", Range=f"bytes={text}")
                self.assertEqual(answer["ContentRange"], f"bytes {start}-{end - 1}/{size}")
                self.assertTrue(answer["Body"] == data[start:end], text)
            with self.fails(416, "InvalidRange"):
                self.get("k", Range=f"bytes={size}-")
        head = self.wire.call(f"HEAD /{self.bucket}/k", headers={"range": "bytes=1-2"})
        self.assertEqual((head.status, head.headers["content-length"]), (206, "2"))
        stale = self.wire.call(f"GET /{self.bucket}/k", headers={"range": "bytes=1-2", "if-range": '"other"'})
        self.assertEqual((stale.status, len(stale.body)), (200, 9 * MIB))
        self.put("k")
        with self.fails(416, "InvalidRange"):
            self.get("k", Range="bytes=-1")

    def test_headers_metadata_and_tags_are_kept_copied_and_replaced(self) -> None:
        said = {
            "ContentType": "text/x-odd; a=b",
            "ContentEncoding": "gzip",
            "ContentLanguage": "el",
            "ContentDisposition": 'attachment; filename="a b"',
            "CacheControl": "max-age=5",
            "Metadata": {"one": "<1> & 2", "empty": ""},
        }
        data, source = random.randbytes(MIB), {"Bucket": self.bucket, "Key": "a +%/é"}
        self.put(source["Key"], data, Tagging="t=a%20b&u=", **said)
        self.s3.copy_object(Bucket=self.bucket, Key="copy", CopySource=source)
        for answer in self.s3.head_object(**source), self.get("copy"):
            self.assertEqual({name: answer[name] for name in said}, said)
        self.assertEqual(self.get("copy", ResponseContentType="a/b")["ContentType"], "a/b")

        with self.fails(400, "InvalidRequest"):
            self.s3.copy_object(CopySource=source, **source)
        self.s3.copy_object(CopySource=source, MetadataDirective="REPLACE", Metadata={"new": "1"}, **source)
        answer = self.get(source["Key"])
        self.assertEqual((answer["Metadata"], answer["TagCount"], answer["Body"] == data), ({"new": "1"}, 2, True))
        self.assertEqual(self.other.get_object_tagging(**source)["TagSet"][0], {"Key": "t", "Value": "a b"})
        tags = [{"Key": "<é>", "Value": "&"}]
        self.s3.put_object_tagging(Tagging={"TagSet": tags}, **source)
        self.assertEqual(self.other.get_object_tagging(**source)["TagSet"], tags)
        self.s3.delete_object_tagging(**source)
        self.assertEqual(self.other.get_object_tagging(**source)["TagSet"], [])

    def test_everything_at_its_limit_fits_and_more_is_refused(self) -> None:
        tags = "&".join(f"{index}{'k' * 127}={'v' * 256}" for index in range(10))
        most = {"Tagging": tags, "Metadata": {"m": "v" * 2047}, "ContentDisposition": "d" * 4060}
        self.put("k" * 1024, random.randbytes(MIB), **most)
        self.assertEqual((self.get("k" * 1024)["TagCount"], self.keys()), (10, ["k" * 1024]))
        too_much: list[tuple[str, str, dict[str, object]]] = [
            ("KeyTooLongError", "k" * 1025, {}),
            ("MetadataTooLarge", "k", {"Metadata": {"m": "v" * 2048}}),
            ("RequestHeaderSectionTooLarge", "k", {"ContentDisposition": "d" * 7000}),
            ("InvalidTag", "k", {"Tagging": f"{tags}&x=y"}),
            ("InvalidTag", "k", {"Tagging": "a=1&a=2"}),
        ]
        for code, key, more in too_much:
            with self.fails(400, code):
                self.put(key, b"", **more)

    def test_conditional_reads(self) -> None:
        etag, day = self.put("k", b"data")["ETag"], datetime.timedelta(days=1)
        modified = self.get("k")["LastModified"]
        holding: list[dict[str, object]] = [
            {"IfMatch": f'"other", {etag}', "IfUnmodifiedSince": modified - day},
            {"IfNoneMatch": '"other"', "IfModifiedSince": modified},
            {"IfModifiedSince": modified - day, "IfUnmodifiedSince": modified},
        ]
        for condition in holding:
            self.assertEqual(self.get("k", **condition)["Body"], b"data")
        for status, code, condition in [
            (412, "PreconditionFailed", {"IfMatch": '"other"'}),
            (412, "PreconditionFailed", {"IfUnmodifiedSince": modified - day}),
            (304, "304", {"IfNoneMatch": etag}),
            (304, "304", {"IfModifiedSince": modified}),
        ]:
            with self.fails(status, code):
                self.get("k", **condition)
        with self.fails(412, "PreconditionFailed"):
            self.s3.copy_object(Bucket=self.bucket, Key="c", CopySource=f"{self.bucket}/k", CopySourceIfNoneMatch=etag)
        with self.fails(412, "PreconditionFailed"):
            self.s3.delete_object(Bucket=self.bucket, Key="k", IfMatch='"other"')
        with self.fails(404, "NoSuchKey"):
            self.put("absent", IfMatch=etag)

    def test_of_racing_conditional_writes_through_two_gateways_exactly_one_wins(self) -> None:
        def race(key: str, size: int, **condition: str) -> Any:
            bodies, start = [random.randbytes(size) for _ in range(16)], threading.Barrier(16)

            def write(index: int) -> int:
                start.wait()
                try:
                    [self.s3, self.other][index % 2].put_object(
                        Bucket=self.bucket, Key=key, Body=bodies[index], **condition
                    )
                except ClientError as error:
                    return int(error.response["ResponseMetadata"]["HTTPStatusCode"])
                return 200

            with ThreadPoolExecutor(16) as threads:
                statuses = list(threads.map(write, range(16)))
            self.assertEqual(sorted(statuses), [200] + [412] * 15)
            answer = self.get(key)
            self.assertTrue(answer["Body"] == bodies[statuses.index(200)])
            return answer["ETag"]

        for index, size in enumerate([16, 16, 16, 100_000, MIB, MIB]):
            race(f"k{index}", size, IfMatch=race(f"k{index}", size, IfNoneMatch="*"))

    def test_readers_see_whole_versions_while_writers_race(self) -> None:
        versions = [bytes([index]) * size for index, size in enumerate([10, MIB, 5 * MIB, 5 * MIB])]
        self.put("k", versions[0])

        def work(index: int) -> None:
            for _ in range(6):
                [self.s3, self.other][index % 2].put_object(Bucket=self.bucket, Key="k", Body=versions[index])
                self.assertTrue(self.get("k")["Body"] in versions)

        with ThreadPoolExecutor(4) as threads:
            list(threads.map(work, range(4)))

    def test_a_batch_deletes_exactly_the_keys_that_it_names(self) -> None:
        doomed, spared = [" a ", "b&<c>", "d\re"], ["a", "b", "d\ne"]
        for key in doomed + spared:
            self.put(key)
        objects = [{"Key": key} for key in [*doomed, "absent"]] + [{"Key": "a", "VersionId": "1"}]
        answer = self.s3.delete_objects(Bucket=self.bucket, Delete={"Objects": objects})
        self.assertEqual([it["Key"] for it in answer["Deleted"]], [*doomed, "absent"])
        self.assertEqual([(it["Key"], it["Code"]) for it in answer["Errors"]], [("a", "NotImplemented")])
        self.assertEqual(self.keys(), spared)


class Buckets(SharedCase):
    def test_a_bucket_is_made_once_and_goes_only_when_it_is_empty(self) -> None:
        with self.fails(409, "BucketAlreadyOwnedByYou"):
            self.other.create_bucket(Bucket=self.bucket)
        self.put("k")
        with self.fails(409, "BucketNotEmpty"):
            self.s3.delete_bucket(Bucket=self.bucket)
        self.other.delete_object(Bucket=self.bucket, Key="k")
        self.s3.delete_bucket(Bucket=self.bucket)
        with self.fails(404, "NoSuchBucket"):
            self.other.put_object(Bucket=self.bucket, Key="k")
        self.s3.create_bucket(Bucket=self.bucket, CreateBucketConfiguration={"LocationConstraint": "eu-west-1"})
        self.assertEqual(self.other.get_bucket_location(Bucket=self.bucket)["LocationConstraint"], "eu-west-1")
        self.assertIsNone(self.s3.get_bucket_location(Bucket="declared")["LocationConstraint"])
        pages = self.s3.get_paginator("list_buckets").paginate(PaginationConfig={"PageSize": 1})
        names = [it["Name"] for page in pages for it in page["Buckets"]]
        self.assertEqual(names, [it["Name"] for it in self.s3.list_buckets()["Buckets"]])
        self.assertLessEqual({self.bucket, "declared"}, set(names))

    def test_a_bucket_has_a_host_of_its_own_where_the_gateways_paths_are_keys(self) -> None:
        host = self.wire.but(host=f"{self.bucket}.s3.test:7480")
        self.assertEqual(host.call("PUT /healthz", b"mine").status, 200)
        self.assertEqual((host.call("GET /healthz").body, self.keys()), (b"mine", ["healthz"]))
        self.assertEqual(host.send("GET /healthz", {}).error, (403, "AccessDenied"))
        self.assertEqual(self.wire.but(host="any.other.name").call(f"GET /{self.bucket}/healthz").body, b"mine")
        for name in "healthz", "readyz", "metrics", "openapi.json":
            self.assertEqual(self.wire.send(f"GET /{name}", {}).status, 200)
            self.assertEqual(self.wire.call(f"PUT /{name}").error, (400, "InvalidBucketName"))

    def test_both_versions_of_listing_page_roll_up_and_encode(self) -> None:
        keys = ["a b+%", "dir/1", "dir/2", "dir/sub/3", "dir0", "e\x01", "é/1"]
        for key in keys:
            self.put(key)
        for version in "list_objects", "list_objects_v2":
            for query, expected in [
                ({}, keys),
                ({"Delimiter": "/"}, ["a b+%", "dir/", "dir0", "e\x01", "é/"]),
                ({"Delimiter": "/", "Prefix": "dir/"}, ["dir/1", "dir/2", "dir/sub/"]),
                ({"Prefix": "a b+"}, ["a b+%"]),
                ({"Marker" if version == "list_objects" else "StartAfter": "dir0"}, keys[-2:]),
            ]:
                pages = self.s3.get_paginator(version).paginate(
                    Bucket=self.bucket, PaginationConfig={"PageSize": 1}, **query
                )
                found = [
                    [it["Key"] for it in page.get("Contents", [])]
                    + [it["Prefix"] for it in page.get("CommonPrefixes", [])]
                    for page in pages
                ]
                self.assertEqual(found, [[it] for it in expected])
        self.assertIn(b"<Key>e&#1;</Key>", self.wire.call(f"GET /{self.bucket}").body)
        for bad in "max-keys=-1", "list-type=2&continuation-token=!", "encoding-type=other":
            self.assertEqual(self.wire.call(f"GET /{self.bucket}?{bad}").error, (400, "InvalidArgument"))
