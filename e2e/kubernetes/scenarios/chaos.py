"""The chaos Job."""

import json
from typing import Any

from release import HOLD, Release
from stage import Stage
from tools import background, note, output_of, require, require_equal, require_refusal, wait_for

SEED = 12_345_678_901
FIGURES = ("epochs", "seconds", "longest", "objects", "copies")


def restart_osd(stage: Stage) -> None:
    """Chaos deletes an OSD's pod."""
    require_equal(experiment(stage.release, "restart-osd")["seconds_to_out"], None, "the time to out")


def lose_osd(stage: Stage) -> None:
    """Chaos holds an OSD away until it is out and its data has been backfilled."""
    require(experiment(stage.release, "lose-osd")["seconds_to_out"], "no OSD was marked out")


def wipe_osd(stage: Stage) -> None:
    """Chaos deletes an OSD's pod and volume."""
    before = {osd["uuid"] for osd in stage.release.osds().values()}
    experiment(stage.release, "wipe-osd")
    require_equal(len({osd["uuid"] for osd in stage.release.osds().values()} - before), 1, "new OSDs")


def kill_leader(stage: Stage) -> None:
    """Chaos deletes the leader of the monitors during a backfill."""
    before = {pod.uid for pod in stage.release.pods("monitor")}
    experiment(stage.release, "kill-leader")
    require_equal(len(before - {pod.uid for pod in stage.release.pods("monitor")}), 1, "monitors replaced")


def random_mix(stage: Stage) -> None:
    """Chaos mixes its faults by a seed."""
    report = experiment(stage.release, "random", f",chaos.duration=30s,chaos.seed={SEED}")
    require_equal(int(report["seed"]), SEED, "the seed")


def chaos_once(stage: Stage) -> None:
    """Chaos refuses an unhealthy cluster, and runs again only when it is asked to."""
    release = stage.release
    request = "chaos.experiment=restart-osd,chaos.run=1"
    release.shoal("osd", "set", "noscrub")
    require_refusal(release.helm("upgrade", "--reuse-values", "--set", request), f"{release.prefix}-chaos")
    require_equal(report_of(release)["result"], "refused", "the result")
    release.shoal("osd", "unset", "noscrub")

    refused = job_uid(release)
    release.upgrade("osd.shrinkFrom=0")
    require_equal(job_uid(release), refused, "the Job after an upgrade that follows a refusal")
    experiment(release, "restart-osd", ",chaos.run=1")
    passed = job_uid(release)
    require("NOT run" in release.upgrade("chaos.resources.limits.memory=257Mi"), "the notes do not say so")
    output_of(release.helm("rollback", "--wait"))
    require_equal(job_uid(release), passed, "the Job after an upgrade and a rollback")


def chaos_stopped(stage: Stage) -> None:
    """Chaos is stopped while it holds an OSD away, and undoes its changes."""
    release = stage.release
    before, job = traces(release), f"job/{release.prefix}-chaos"
    request = "chaos.experiment=lose-osd,chaos.run=2"
    with background(*release.helm_command("upgrade", "--reuse-values", "--set", request)) as helm:
        wait_for("the hold", lambda: traces(release)["holds"] and release.get("status")["osds"]["up"] < 4)
        with background("kubectl", "-n", release.namespace, "logs", "--follow", job) as log:
            require(log.stdout and log.stdout.readline(), "there is no log")
            release.kubectl("patch", job, "-p", '{"spec": {"activeDeadlineSeconds": 1}}')
            report = report_in(log.communicate(timeout=120)[0])
        helm.communicate()
        require(helm.returncode, "Helm took a run that was stopped for a success")
    require_equal((report["result"], report["undone"]), ("stopped", True), "the result, and whether it is undone")
    require_equal(traces(release), before, "what chaos changes")


def experiment(release: Release, name: str, more_values: str = "") -> Any:
    before, old_job = traces(release), job_uid(release)
    output_of(release.helm("upgrade", "--reuse-values", "--timeout=10m", f"--set=chaos.experiment={name}{more_values}"))
    require(job_uid(release) != old_job, "no Job was started")
    report = report_of(release)
    note(", ".join(f"{key} {value}" for key, value in report.items() if key.startswith(FIGURES) and value is not None))
    require_equal([report[key] for key in ("experiment", "result", "objects_lost")], [name, "passed", 0], "the report")
    require(report["faults"] and report["copies_compared"], "it caused no fault, or compared no copy")
    require(report["epochs"]["last"] > report["epochs"]["first"], "the osdmap did not change")
    pod = release.pods("chaos")[0].name
    events = json.loads(release.kubectl("get", "events", "--field-selector", f"involvedObject.name={pod}", "-o=json"))
    require(any(it["source"].get("component") == "shoal-chaos" for it in events["items"]), "it recorded no Event")
    require_equal(traces(release), before, "what chaos changes")
    return report


def traces(release: Release) -> dict[str, Any]:
    osdmap = release.get("osdmap")
    holds = [
        claim["metadata"]["name"] for claim in release.items("pvc") if HOLD in claim["metadata"].get("annotations", {})
    ]
    return {
        "holds": holds,
        "options": release.get("config"),
        **{key: osdmap[key] for key in ("flags", "pools", "pg_upmap")},
    }


def job_uid(release: Release) -> str:
    return "".join(job["metadata"]["uid"] for job in release.items("jobs"))


def report_of(release: Release) -> Any:
    return report_in(release.kubectl("logs", f"job/{release.prefix}-chaos"))


def report_in(log: str) -> Any:
    reports = [line for line in log.splitlines() if line.startswith("{")]
    require(reports, f"there is no report in:\n{log}")
    return json.loads(reports[-1])
