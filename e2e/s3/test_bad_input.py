"""What must be refused and store nothing, the gaps of the s3s crate among it."""

import base64
import random
import socket
import urllib.parse
import zlib

from clients import MIB
from stage import SharedCase, target_of
from wire import Answer, read_answer, sha256

SIGNED = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD"
WITH_TRAILER = {"x-amz-trailer": "x-amz-checksum-crc32", "content-encoding": "aws-chunked"}


def crc_line(data: bytes) -> str:
    return f"x-amz-checksum-crc32:{base64.b64encode(zlib.crc32(data).to_bytes(4)).decode()}"


class BadInput(SharedCase):
    def setUp(self) -> None:
        super().setUp()
        self.put("k", b"old")
        self.request = f"PUT /{self.bucket}/k"

    def tearDown(self) -> None:
        self.assertEqual((self.keys(), self.get("k")["Body"]), (["k"], b"old"))

    def presign(self, operation: str, seconds: int = 60, version: str = "s3v4", **more: object) -> str:
        s3 = target_of(self.wire).boto(signature_version=version)
        url = s3.generate_presigned_url(operation, {"Bucket": self.bucket, "Key": "k", **more}, seconds)
        return str(url.removeprefix(f"http://{self.wire.address}"))

    def test_wrong_and_stale_signatures(self) -> None:
        headers, large = self.wire.sign(self.request, {}), bytes(8 * MIB)
        self.assertEqual(self.wire.send(self.request + "2", headers, large).error, (403, "SignatureDoesNotMatch"))
        self.assertEqual(self.wire.send(self.request, {}, large).error, (403, "AccessDenied"))
        self.assertEqual(self.wire.but(clock_offset=-1000).call(self.request).error, (403, "RequestTimeTooSkewed"))
        for old, new, error in [
            ("=first/", "=nobody/", (403, "InvalidAccessKeyId")),
            ("/s3/", "/sts/", (400, "AuthorizationHeaderMalformed")),
            ("host;", "", (403, "AccessDenied")),
        ]:
            changed = headers | {"authorization": headers["authorization"].replace(old, new)}
            self.assertEqual(self.wire.send(self.request, changed).error, error)
        self.assertEqual(self.wire.send(f"PUT {self.presign('put_object', 0)}", {}).error, (403, "AccessDenied"))
        too_long = self.wire.send(f"PUT {self.presign('put_object', 8 * 86400)}", {})
        self.assertEqual(too_long.error, (400, "AuthorizationQueryParametersError"))

    def test_a_presigned_url_does_what_was_signed_and_takes_no_unsigned_header(self) -> None:
        self.assertEqual(self.wire.send(f"GET {self.presign('get_object')}", {}).body, b"old")
        self.assertEqual(self.wire.send(f"PUT {self.presign('get_object')}", {}).error, (403, "SignatureDoesNotMatch"))
        put = f"PUT {self.presign('put_object')}"
        for extra in {"x-amz-copy-source": "declared/secret"}, {"x-amz-meta-a": "b"}:
            self.assertEqual(self.wire.send(put, extra).error, (403, "AccessDenied"))
            self.assertEqual(
                self.wire.send(self.request, self.wire.sign(self.request, {}) | extra).error, (403, "AccessDenied")
            )
        self.assertEqual(
            self.wire.send(put + "&x-amz-copy-source=declared/secret", {}).error, (403, "SignatureDoesNotMatch")
        )
        self.assertEqual(self.wire.send(put, {}, b"old").status, 200)

    def test_headers_that_a_presigned_url_carries_in_its_query_count(self) -> None:
        s3 = target_of(self.wire).boto()
        query = urllib.parse.urlencode({"x-amz-meta-a": "b", "x-amz-checksum-crc32": "AAAAAA=="})
        s3.meta.events.register("before-sign", lambda request, **_: setattr(request, "url", f"{request.url}?{query}"))
        url = s3.generate_presigned_url("put_object", {"Bucket": self.bucket, "Key": "k"})
        self.assertEqual(
            self.wire.send(f"PUT {url.removeprefix(f'http://{self.wire.address}')}", {}, b"old").status, 200
        )
        self.assertEqual(self.get("k")["Metadata"], {"a": "b"})

    def test_signature_version_2(self) -> None:
        with self.fails(400, "InvalidRequest"):
            target_of(self.wire).boto(signature_version="s3").put_object(Bucket=self.bucket, Key="k")
        self.assertEqual(
            self.wire.send(f"PUT {self.presign('put_object', version='s3')}", {}).error, (400, "InvalidRequest")
        )

    def test_forms_and_bodies_over_the_limits_are_refused_before_they_are_sent(self) -> None:
        form, delete = {"content-type": "Multipart/Form-Data; boundary=b"}, f"POST /{self.bucket}?delete"
        for request, headers, length, error in [
            (f"POST /{self.bucket}", form, MIB, (501, "NotImplemented")),
            (self.request, self.wire.sign(self.request, {}), (5 << 30) + 1, (400, "EntityTooLarge")),
            (delete, self.wire.sign(delete, {}), 4 * MIB + 1, (400, "MaxMessageLengthExceeded")),
        ]:
            with self.wire.begin(request, headers | {"content-length": str(length), "expect": "100-continue"}) as it:
                self.assertEqual(read_answer(it).error, error)
        unmeasured = self.wire.sign(self.request, {"x-amz-content-sha256": sha256(b"")}) | {
            "transfer-encoding": "chunked"
        }
        with self.wire.begin(self.request, unmeasured) as connection:
            connection.sendall(b"0\r\n\r\n")
            self.assertEqual(read_answer(connection).error, (411, "MissingContentLength"))

    def test_wrong_checksums(self) -> None:
        sizes = {"crc32": 4, "crc32c": 4, "crc64nvme": 8, "sha1": 20, "sha256": 32}
        sizes = {f"x-amz-checksum-{name}": size for name, size in sizes.items()} | {"content-md5": 16}
        cases = [({name: base64.b64encode(b"x" * size).decode()}, "BadDigest") for name, size in sizes.items()]
        cases += [({"x-amz-content-sha256": sha256(b"x")}, "XAmzContentSHA256Mismatch")]
        cases += [({"content-md5": "short"}, "InvalidDigest"), ({"x-amz-checksum-crc32": "!"}, "InvalidRequest")]
        upload = self.s3.create_multipart_upload(Bucket=self.bucket, Key="k")["UploadId"]
        for request, body in [
            (self.request, b""),
            (self.request, bytes(MIB)),
            (f"{self.request}?partNumber=1&uploadId={upload}", b"part"),
            (f"POST /{self.bucket}?delete", b"<Delete><Object><Key>k</Key></Object></Delete>"),
        ]:
            for headers, code in cases:
                self.assertEqual(self.wire.call(request, body, headers).error, (400, code), (request, headers))
        self.assertNotIn("Parts", self.s3.list_parts(Bucket=self.bucket, Key="k", UploadId=upload))

    def test_a_body_that_is_cut_off(self) -> None:
        for size in 100, 6 * MIB:
            with self.wire.begin(self.request, self.wire.sign(self.request, {"content-length": str(size)})) as it:
                it.sendall(bytes(size - 1))
                it.shutdown(socket.SHUT_WR)
                self.assertEqual(read_answer(it).error, (400, "IncompleteBody"))

    def test_signed_chunks(self) -> None:
        chunks = [random.randbytes(400_000), random.randbytes(400_000)]
        data = b"".join(chunks)
        for kind, more, trailer in (SIGNED, {}, ""), (f"{SIGNED}-TRAILER", WITH_TRAILER, crc_line(data)):
            headers = self.wire.sign(
                self.request, {"x-amz-content-sha256": kind, "x-amz-decoded-content-length": "800000", **more}
            )
            one, two, end = self.wire.signed_chunks(headers, chunks, trailer)
            for sent, error in [
                (one, (400, "IncompleteBody")),
                (one + two, (400, "IncompleteBody")),
                (b"".join(self.wire.signed_chunks(headers, chunks[:1], trailer)), (400, "IncompleteBody")),
                (b"".join(self.wire.signed_chunks(headers, [*chunks, b"x"], trailer)), (400, "IncompleteBody")),
                (two + one + end, (403, "SignatureDoesNotMatch")),
                (one + two + b"0\r\n\r\n", (403, "SignatureDoesNotMatch")),
                (
                    one + two + end.split(b"\n")[0] + f"\n{crc_line(data)}\r\n\r\n".encode(),
                    (403, "SignatureDoesNotMatch"),
                ),
            ]:
                self.assertEqual(self.wire.send(self.request, headers, sent).error, error)
                self.assertEqual(self.get("k")["Body"], b"old")
            self.assertEqual(self.wire.send(self.request, headers, one + two + end).status, 200)
            answer = self.get("k")
            self.assertTrue(answer["Body"] == data and "ContentEncoding" not in answer)
            self.put("k", b"old")

    def test_unsigned_chunks_with_a_trailer(self) -> None:
        def send(end: str) -> Answer:
            headers = {
                "x-amz-content-sha256": "STREAMING-UNSIGNED-PAYLOAD-TRAILER",
                "x-amz-decoded-content-length": "3",
            }
            return self.wire.call(self.request, f"3\r\nold\r\n{end}".encode(), headers | WITH_TRAILER)

        self.assertEqual(send("").error, (400, "IncompleteBody"))
        self.assertEqual(send("0\r\n\r\n").error, (400, "MalformedTrailerError"))
        self.assertEqual(send(f"0\r\n{crc_line(b'new')}\r\n\r\n").error, (400, "BadDigest"))
        self.assertEqual(send(f"0\r\n{crc_line(b'old')}\r\n\r\n").status, 200)

    def test_bad_xml(self) -> None:
        one = "<Object><Key>k</Key></Object>"
        for body in one * 1001, "<Object><Key>k<![CDATA[2]]></Key></Object>", one[:-3], "":
            answer = self.wire.call(f"POST /{self.bucket}?delete", f"<Delete>{body}</Delete>".encode())
            self.assertEqual(answer.error, (400, "MalformedXML"))
        self.assertEqual(
            self.wire.call(self.request, bytes(5 * MIB), {"x-amz-tagging": "=v"}).error, (400, "InvalidTag")
        )
        self.assertEqual(
            self.wire.call(f"{self.request}?tagging", bytes(5 * MIB)).error, (400, "MaxMessageLengthExceeded")
        )
        self.assertEqual(self.wire.call(f"{self.request}%00").error, (400, "InvalidURI"))

    def test_what_is_not_supported_says_so(self) -> None:
        of_bucket = ["versioning", "policy", "object-lock", "lifecycle", "cors", "acl", "encryption", "unheard-of"]
        requests = [f"{method} /{self.bucket}?{it}" for it in of_bucket for method in ("GET", "PUT", "DELETE")]
        requests += [f"{self.request}?{it}" for it in ("acl", "retention", "renameObject", "partNumber=1")]
        requests += [f"{method} /{self.bucket}/k?versionId=1" for method in ("GET", "DELETE")]
        for request in [*requests, f"GET /{self.bucket}?versions"]:
            self.assertEqual(self.wire.call(request).error, (501, "NotImplemented"), request)
        for name, value in {
            "x-amz-server-side-encryption": "AES256",
            "x-amz-server-side-encryption-customer-algorithm": "AES256",
            "x-amz-object-lock-mode": "COMPLIANCE",
            "x-amz-acl": "public-read",
            "x-amz-grant-read": "id=1",
            "x-amz-storage-class": "GLACIER",
            "x-amz-write-offset-bytes": "3",
            "x-amz-checksum-sha512": "AAAA",
            "if-none-match": '"etag"',
        }.items():
            self.assertEqual(self.wire.call(self.request, b"new", {name: value}).error, (501, "NotImplemented"), name)

    def test_odd_headers_that_aws_takes_are_taken(self) -> None:
        odd = {"x-amz-meta-a": "=?=", "expires": "0", "content-disposition": 'attachment; filename="é"'}
        headers = self.wire.sign(self.request, odd | {"content-encoding": "gzip,br"})
        self.assertEqual(
            self.wire.send(self.request, headers | {"content-encoding": "gzip\r\ncontent-encoding: br"}, b"old").status,
            200,
        )
        answer = self.wire.call(f"GET /{self.bucket}/k", headers={"range": "bytes=0-0,2-2", "if-modified-since": "?"})
        self.assertEqual((answer.status, answer.headers["content-encoding"]), (200, "gzip,br"))
        self.assertEqual({name: answer.headers[name].encode("latin-1").decode() for name in odd}, odd)
        self.put("😀")
        self.wire.call(f"POST /{self.bucket}?delete", b"<Delete><Object><Key>&#x1F600;</Key></Object></Delete>")
        self.put("k", b"old")

    def test_requests_that_would_swell_or_be_misread(self) -> None:
        headers = self.wire.sign(self.request, {})
        for old, new, field in ("host;", "host;host;", b"<Code>"), ("us-east-1", "US", b"<Region>us-east-1<"):
            answer = self.wire.send(
                self.request, headers | {"authorization": headers["authorization"].replace(old, new)}
            )
            self.assertEqual((answer.error, field in answer.body), ((400, "AuthorizationHeaderMalformed"), True))
        parts = b"<CompleteMultipartUpload>" + b"<Part/>" * 5000 + b"</CompleteMultipartUpload>"
        self.assertIn(b"too many items", self.wire.call(f"POST /{self.bucket}/k?uploadId=x", parts).body)
        framed = self.wire.call(self.request, b"1\r\na\r\n0\r\n\r\n", {"content-encoding": "aws-chunked"})
        self.assertEqual(framed.error, (400, "InvalidArgument"))
        for request, more in [
            (f"POST /{self.bucket}/k?uploads", {"if-none-match": "*"}),
            (self.request, {"x-amz-copy-source": "declared/k", "x-amz-copy-source-range": "bytes=0-0"}),
        ]:
            self.assertEqual(self.wire.call(request, headers=more).error, (501, "NotImplemented"))
