"""Keys, HTTPS, and gateways that are open."""

import base64
import json
import random
from dataclasses import replace

from clients import MIB, Target
from cluster import Cluster
from gateways import add_gateway, command, stored
from stage import S3Case, SharedCase, target_of
from tools import Failure, attempt, require_refusal, run


class Keys(SharedCase):
    def key(self, name: str, *limits: str) -> Target:
        made = command(self.cluster, "s3-key", "create", name, *limits)
        return replace(target_of(self.wire), **made)

    def test_a_key_keeps_to_its_buckets_and_ends_when_it_is_revoked(self) -> None:
        self.s3.put_object(Bucket="declared", Key="secret", Body=b"secret")
        s3 = self.key("gallery", "--bucket", self.bucket).boto()
        own = {"Bucket": self.bucket, "Key": "k"}
        s3.put_object(Body=b"mine", **own)
        self.assertEqual([it["Name"] for it in s3.list_buckets()["Buckets"]], [self.bucket])
        upload = s3.create_multipart_upload(**own)["UploadId"]
        for operation, arguments in [
            (s3.get_object, {"Bucket": "declared", "Key": "secret"}),
            (s3.list_objects_v2, {"Bucket": "absent"}),
            (s3.create_bucket, {"Bucket": "another"}),
            (s3.copy_object, {"CopySource": "declared/secret", **own}),
            (s3.upload_part_copy, {"CopySource": "declared/secret", "UploadId": upload, "PartNumber": 1, **own}),
        ]:
            with self.fails(403, "AccessDenied"):
                operation(**arguments)
        listed = {"access_key": "gallery", "buckets": [self.bucket], "read_only": False}
        self.assertIn(listed, command(self.cluster, "s3-key", "ls"))
        self.assertRaisesRegex(Failure, "already", self.key, "gallery")
        s3.head_object(**own)
        command(self.cluster, "s3-key", "revoke", "gallery")
        with self.fails(403, "InvalidAccessKeyId"):
            s3.get_object(**own)
        self.key("gallery")
        with self.fails(403, "SignatureDoesNotMatch"):
            s3.get_object(**own)

    def test_a_key_that_may_only_read_changes_nothing(self) -> None:
        self.put("k", b"data")
        s3, own = self.key("reader", "--read-only").boto(), {"Bucket": self.bucket, "Key": "k"}
        self.assertEqual(s3.get_object(**own)["Body"].read(), b"data")
        for operation in s3.put_object, s3.delete_object, s3.delete_object_tagging, s3.create_multipart_upload:
            with self.fails(403, "AccessDenied"):
                operation(**own)
        with self.fails(403, "AccessDenied"):
            s3.delete_objects(Bucket=self.bucket, Delete={"Objects": [{"Key": "k"}]})

    def test_a_token_that_reads_the_pool_learns_no_secret(self) -> None:
        secret = self.key("hidden").secret_key
        token = command(self.cluster, "token", "create", "onlooker", "--read-only")["token"]
        record = command(self.cluster, "stat", "--pool", "s3", "k/hidden", token=token)["attributes"]["s3"]
        self.assertNotIn(secret.encode(), base64.b64decode(record[2:] + "=="))
        self.assertRaisesRegex(Failure, "token", command, self.cluster, "s3-key", "create", "mine", token=token)
        self.assertNotIn("k/mine", json.dumps(stored(self.cluster, "k/")))

    def test_with_a_certificate_it_takes_only_https_where_boto3_sends_trailers(self) -> None:
        chain, key = (str(self.cluster.folder / name) for name in ("chain.pem", "key.pem"))
        subject = ["-subj", "/CN=gateway", "-addext", "subjectAltName=IP:127.0.0.1"]
        run("openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-out", chain, "-keyout", key, *subject)
        wire = add_gateway(self.cluster, "secure", "--tls-cert", chain, "--tls-key", key)
        self.addCleanup(self.cluster.kill, "secure")
        self.assertEqual(wire.call("GET /").error, (403, "AccessDenied"))
        s3, data = replace(target_of(wire), url=f"https://{wire.address}").boto(chain), random.randbytes(3 * MIB)
        self.assertIn("ChecksumCRC32", s3.put_object(Bucket=self.bucket, Key="k", Body=data))
        self.assertTrue(self.get("k")["Body"] == data)


class Open(S3Case):
    def test_with_no_key_it_takes_any_and_stays_on_loopback_and_away_from_web_pages(self) -> None:
        with Cluster(1, 1) as cluster:
            wire = add_gateway(cluster, "gateway", "--s3-pool-size=1", "--s3-buckets=open", has_key=False)
            self.s3, self.bucket = target_of(wire).boto(), "open"
            self.put("k", b"data")
            url = self.s3.generate_presigned_url("get_object", {"Bucket": "open", "Key": "k"})
            for request in "GET /open/k", f"GET /{url.split('/', 3)[3]}":
                self.assertEqual(wire.send(request, {}).body, b"data")
            self.assertEqual(wire.but(host="open.localhost").send("GET /k", {}).body, b"data")
            for headers in {"host": "page.example"}, {"origin": "http://page.example"}:
                self.assertEqual(wire.send("GET /open/k", headers).error, (403, "AccessDenied"))
            for flag, cause in ("--listen=0.0.0.0:0", "not a loopback"), ("--s3-access-key=a", "needs both"):
                words = [cluster.binary, "gateway", "--monitors", cluster.monitor_list, flag]
                require_refusal(attempt(*words, env={}), cause)
