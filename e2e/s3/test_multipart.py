"""Multipart uploads, through boto3."""

import base64
import hashlib
import random
import zlib
from typing import Any

from clients import MIB
from stage import SharedCase

FIRST, LAST = random.randbytes(5 * MIB), random.randbytes(100)


def b64(data: bytes) -> str:
    return base64.b64encode(data).decode()


class Multipart(SharedCase):
    def begin(self, key: str = "k", **more: object) -> dict[str, str]:
        upload = self.s3.create_multipart_upload(Bucket=self.bucket, Key=key, **more)
        return {"Bucket": self.bucket, "Key": key, "UploadId": upload["UploadId"]}

    def part(self, upload: dict[str, str], number: int, body: bytes, **more: object) -> dict[str, Any]:
        answer = self.other.upload_part(PartNumber=number, Body=body, **upload, **more)
        return {"PartNumber": number} | {it: answer[it] for it in answer if it.startswith(("ETag", "Checksum"))}

    def complete(self, upload: dict[str, str], parts: list[Any], **more: object) -> Any:
        return self.s3.complete_multipart_upload(MultipartUpload={"Parts": parts}, **upload, **more)

    def test_parts_come_in_any_order_and_only_those_listed_count(self) -> None:
        upload = self.begin(ContentType="a/b", Metadata={"m": "1"}, Tagging="t=1")
        for number in 3, 5:
            self.part(upload, number, b"unused")
        parts = [self.part(upload, 10_000, LAST), self.part(upload, 3, FIRST)][::-1]
        pages = self.s3.get_paginator("list_parts").paginate(PaginationConfig={"PageSize": 2}, **upload)
        listed = [(it["PartNumber"], it["Size"]) for page in pages for it in page["Parts"]]
        self.assertEqual((listed, self.keys()), ([(3, 5 * MIB), (5, 6), (10_000, 100)], []))
        etag = f'"{hashlib.md5(hashlib.md5(FIRST).digest() + hashlib.md5(LAST).digest()).hexdigest()}-2"'
        for _ in range(2):
            self.assertEqual(self.complete(upload, parts, IfNoneMatch="*")["ETag"], etag)
        answer = self.get("k")
        self.assertEqual(
            [answer[it] for it in ("ETag", "ContentType", "Metadata", "TagCount")], [etag, "a/b", {"m": "1"}, 1]
        )
        self.assertTrue(answer["Body"] == FIRST + LAST)
        self.assertEqual(self.get("k", Range=f"bytes={5 * MIB - 1}-{5 * MIB}")["Body"], FIRST[-1:] + LAST[:1])
        answer = self.get("k", PartNumber=2)
        self.assertEqual((answer["Body"], answer["PartsCount"]), (LAST, 2))
        with self.fails(416, "InvalidPartNumber"):
            self.get("k", PartNumber=3)
        with self.fails(404, "NoSuchUpload"):
            self.s3.abort_multipart_upload(**upload)

    def test_a_bad_list_of_parts_stores_nothing_and_can_be_put_right(self) -> None:
        self.put("k", b"old")
        upload = self.begin()
        one, two, three = (self.part(upload, *it) for it in [(1, FIRST), (2, LAST), (3, b"")])
        for code, parts in [
            ("MalformedXML", []),
            ("InvalidPartOrder", [two, one]),
            ("InvalidPartOrder", [one, one]),
            ("InvalidPart", [one, two | {"PartNumber": 4}]),
            ("InvalidPart", [one | {"ETag": two["ETag"]}]),
            ("InvalidPart", [one | {"ChecksumCRC32": two["ChecksumCRC32"]}]),
            ("EntityTooSmall", [two, three]),
        ]:
            with self.fails(400, code):
                self.complete(upload, parts)
        with self.fails(412, "PreconditionFailed"):
            self.complete(upload, [one], IfNoneMatch="*")
        with self.fails(400, "InvalidRequest"):
            self.complete(upload, [one], MpuObjectSize=1)
        with self.fails(400, "InvalidArgument"):
            self.part(upload, 10_001, b"")
        with self.fails(404, "NoSuchUpload"):
            self.complete(upload | {"Key": "other"}, [one])
        self.assertEqual(self.get("k")["Body"], b"old")
        self.complete(upload, [one, three])
        self.assertTrue(self.get("k")["Body"] == FIRST)

    def test_checksums_of_parts_make_that_of_the_object(self) -> None:
        composite = b64(hashlib.sha256(hashlib.sha256(FIRST).digest() + hashlib.sha256(LAST).digest()).digest()) + "-2"
        whole = b64(zlib.crc32(FIRST + LAST).to_bytes(4))
        for algorithm, kind, expected in ("SHA256", "COMPOSITE", composite), ("CRC32", "FULL_OBJECT", whole):
            upload, field = self.begin(ChecksumAlgorithm=algorithm, ChecksumType=kind), f"Checksum{algorithm}"
            parts = [self.part(upload, *it, ChecksumAlgorithm=algorithm) for it in [(1, FIRST), (2, LAST)]]
            with self.fails(400, "InvalidRequest"):
                self.part(upload, 3, b"", ChecksumAlgorithm="SHA1")
            with self.fails(400, "BadDigest"):
                self.complete(upload, parts, **{field: parts[0][field]})
            self.assertEqual(self.complete(upload, parts, **{field: expected})[field], expected)
            answer = self.get("k")
            self.assertEqual((answer[field], answer["ChecksumType"]), (expected, kind))

    def test_parts_are_copied_from_ranges(self) -> None:
        self.put("source", LAST + FIRST)
        upload, parts = self.begin(), []
        copy = {"CopySource": f"{self.bucket}/source", **upload}
        for number, span in enumerate([f"100-{5 * MIB + 99}", "0-99"], 1):
            answer = self.s3.upload_part_copy(PartNumber=number, CopySourceRange=f"bytes={span}", **copy)
            parts.append({"PartNumber": number, "ETag": answer["CopyPartResult"]["ETag"]})
        with self.fails(400, "InvalidArgument"):
            self.s3.upload_part_copy(PartNumber=3, CopySourceRange=f"bytes=0-{6 * MIB}", **copy)
        self.complete(upload, parts)
        self.assertTrue(self.get("k")["Body"] == FIRST + LAST)

    def test_uploads_are_listed_by_key_and_then_by_age_until_they_are_aborted(self) -> None:
        uploads = [self.begin(key) for key in ["a", "a", "a b", "d/1", "d/2", "z" * 1024]]

        def listed(**query: str) -> list[Any]:
            paginator = self.other.get_paginator("list_multipart_uploads")
            pages = paginator.paginate(Bucket=self.bucket, PaginationConfig={"PageSize": 1}, **query)
            return [
                it.get("UploadId") or it["Prefix"]
                for page in pages
                for it in page.get("Uploads", page.get("CommonPrefixes", []))
            ]

        ids = [upload["UploadId"] for upload in uploads]
        self.assertEqual((listed(), listed(Prefix="d/"), listed(KeyMarker="a")), (ids, ids[3:5], ids[2:]))
        self.assertEqual(listed(Delimiter="/"), [*ids[:3], "d/", ids[5]])
        for upload in uploads:
            self.s3.abort_multipart_upload(**upload)
        self.assertEqual(listed(), [])
        with self.fails(404, "NoSuchUpload"):
            self.part(uploads[0], 1, b"late")
