"""S3, through the chart's Service and with its key."""

import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from release import CHART
from stage import Stage, setting
from tools import attempt, output_of, require, require_equal, wait_for
from tunnel import forwarded

CLIENTS = str(Path(CHART).parents[1] / "e2e" / "s3" / "clients.py")


def s3_clients(stage: Stage) -> None:
    """An upgrade makes a bucket and keeps the key. boto3, aws, rclone and restic pass while an OSD is away."""
    release, python = stage.release, setting("E2E_S3_PYTHON")
    key = release.secrets("-s3")
    release.upgrade("gateway.buckets={declared}")
    require_equal(release.secrets("-s3"), key, "the key after an upgrade")
    require("b/declared" in release.shoal("ls", "--pool=s3"), "the declared bucket is absent")
    wait_for("the old gateways to go", release.check_health)
    with forwarded(release.namespace, f"service/{release.prefix}-s3", 7480) as port, ThreadPoolExecutor() as threads:
        environment = os.environ | key | {"AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}"}
        clients = threads.submit(attempt, *python, CLIENTS, env=environment)
        wait_for("the first objects", lambda: clients.done() or "o/" in release.shoal("ls", "--pool=s3"))
        release.delete_pods(f"{release.prefix}-osd-1")
        output_of(clients.result())
