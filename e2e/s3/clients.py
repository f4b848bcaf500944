"""Real S3 clients, each taking a tree of files there and back."""

import os
import random
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import boto3
from botocore.config import Config

from tools import attempt, output_of, require, require_equal

MIB = 1 << 20
AWKWARD_NAMES = ["a b/c+d.txt", "100%/%2F %zz", "日本語/ファイル.txt", "Ελληνικά & <xml>'\"", "q?x=1&y#z", "~tilde;*"]
# No file can have these names.
AWKWARD_KEYS = ["a//b", "/leading", "folder/", "dots/../x", "dots/./y", " spaces ", "line\r\nbreak\ttab"]


@dataclass(frozen=True)
class Target:
    url: str
    access_key: str
    secret_key: str

    def boto(self, verify: str | None = None, attempts: int = 1, **settings: Any) -> Any:
        config = Config(signature_version="s3v4", retries={"mode": "standard", "total_max_attempts": attempts})
        session = boto3.Session(self.access_key, self.secret_key, region_name="us-east-1")
        config = config.merge(Config(proxies={}, max_pool_connections=32, **settings))
        return session.client("s3", endpoint_url=self.url, verify=verify, config=config)

    def run(self, home: Path, *words: str) -> str:
        """With none of the user's own settings, and nowhere else to look for credentials."""
        remote = {"TYPE": "s3", "PROVIDER": "Other", "ENV_AUTH": "true", "ENDPOINT": self.url}
        environment = {f"RCLONE_CONFIG_SHOAL_{name}": value for name, value in remote.items()} | {
            "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
            "HOME": str(home),
            "LC_ALL": "C.UTF-8",
            "AWS_ACCESS_KEY_ID": self.access_key,
            "AWS_SECRET_ACCESS_KEY": self.secret_key,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_ENDPOINT_URL": self.url,
            "AWS_EC2_METADATA_DISABLED": "true",
            "RESTIC_PASSWORD": "password",
        }
        return output_of(attempt(*words, env=environment))


@contextmanager
def tree() -> Iterator[Path]:
    """Some of the project's sources, awkward names, and files on each side of every threshold."""
    with tempfile.TemporaryDirectory(prefix="shoal-tree-") as folder:
        root, noise = Path(folder) / "tree", random.Random(1)
        shutil.copytree(Path(__file__).resolve().parents[2] / "services/gateway", root / "sources")
        sizes = [0, 1, MIB // 2, MIB // 2 + 1, 4 * MIB, 4 * MIB + 1, 21 * MIB]
        files = {f"sizes/{size}": noise.randbytes(size) for size in sizes} | {it: it.encode() for it in AWKWARD_NAMES}
        for name, content in files.items():
            (root / name).parent.mkdir(exist_ok=True)
            (root / name).write_bytes(content)
        yield root


def contents(root: Path) -> dict[str, bytes]:
    return {str(path.relative_to(root)): path.read_bytes() for path in root.rglob("*") if path.is_file()}


def with_boto3(target: Target, bucket: str, root: Path, scratch: Path) -> None:
    s3, files = target.boto(attempts=5), contents(root)
    s3.create_bucket(Bucket=bucket)
    for name in files:
        s3.upload_file(str(root / name), bucket, name)
    for key in AWKWARD_KEYS:
        s3.put_object(Bucket=bucket, Key=key, Body=key.encode())
    expected = files | {key: key.encode() for key in AWKWARD_KEYS}
    pages = s3.get_paginator("list_objects_v2").paginate(Bucket=bucket, PaginationConfig={"PageSize": 20})
    keys = [it["Key"] for page in pages for it in page["Contents"]]
    require_equal(keys, sorted(expected, key=str.encode), "the keys")
    for key in keys:
        s3.download_file(bucket, key, str(scratch / "object"))
        require((scratch / "object").read_bytes() == expected[key], f"{key!r} came back changed")
    s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": key} for key in keys]})
    s3.delete_bucket(Bucket=bucket)


def with_aws(target: Target, bucket: str, root: Path, scratch: Path) -> None:
    def aws(*words: str) -> str:
        return target.run(scratch, "aws", "s3", *words)

    aws("mb", f"s3://{bucket}")
    aws("sync", str(root), f"s3://{bucket}/first")
    require_equal(aws("sync", str(root), f"s3://{bucket}/first"), "", "what a second sync does")
    aws("mv", "--recursive", f"s3://{bucket}/first", f"s3://{bucket}/second")
    aws("sync", f"s3://{bucket}/second", str(scratch / "back"))
    require(contents(scratch / "back") == contents(root), "the tree came back changed")
    aws("rb", "--force", f"s3://{bucket}")


def with_rclone(target: Target, bucket: str, root: Path, scratch: Path) -> None:
    def rclone(*words: str) -> str:
        return target.run(scratch, "rclone", "--s3-upload-cutoff=8M", "--s3-copy-cutoff=8M", *words)

    rclone("sync", str(root), f"shoal:{bucket}/first")
    rclone("move", f"shoal:{bucket}/first", f"shoal:{bucket}/second")
    rclone("check", str(root), f"shoal:{bucket}/second")
    rclone("touch", "--timestamp=2020-01-02T03:04:05", f"shoal:{bucket}/second/sizes/{21 * MIB}")
    rclone("sync", f"shoal:{bucket}/second", str(scratch / "back"))
    require(contents(scratch / "back") == contents(root), "the tree came back changed")
    require_equal((scratch / f"back/sizes/{21 * MIB}").stat().st_mtime, 1577934245, "the time that was set")
    rclone("purge", f"shoal:{bucket}")


def with_restic(target: Target, bucket: str, root: Path, scratch: Path) -> None:
    def restic(*words: str) -> str:
        return target.run(scratch, "restic", "--repo", f"s3:{target.url}/{bucket}", *words)

    restic("init")
    restic("backup", str(root))
    restic("check", "--read-data")
    restic("restore", "latest", "--target", str(scratch / "back"))
    require(contents(scratch / "back" / root.relative_to("/")) == contents(root), "the tree came back changed")
    target.run(scratch, "rclone", "purge", f"shoal:{bucket}")


CLIENTS: dict[str, Callable[[Target, str, Path, Path], None]] = {
    "boto3": with_boto3,
    "aws": with_aws,
    "rclone": with_rclone,
    "restic": with_restic,
}


def round_trip(client: str, target: Target, root: Path) -> None:
    """It leaves no bucket behind."""
    with tempfile.TemporaryDirectory(prefix="shoal-client-") as scratch:
        CLIENTS[client](target, f"{client}-{random.getrandbits(32)}", root, Path(scratch))


def main() -> None:
    """Tries every client on the gateway that the usual variables name."""
    target = Target(*(os.environ[f"AWS_{name}"] for name in ("ENDPOINT_URL", "ACCESS_KEY_ID", "SECRET_ACCESS_KEY")))
    with tree() as root:
        for client in CLIENTS:
            round_trip(client, target, root)


if __name__ == "__main__":
    main()
