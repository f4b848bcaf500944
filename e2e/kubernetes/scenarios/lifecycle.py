"""Upgrades, scaling, and pods and claims that are deleted."""

import time

from ledger import Load
from release import Release
from stage import Stage
from tools import background, output_of, require, require_equal, require_refusal, wait_for


def upgrade(stage: Stage) -> None:
    """Every daemon is replaced under load, with no failed request, and keeps its identity."""
    release = stage.release
    steward, before = release.ready_pod("steward"), (identities(release), release.secrets())
    old = uids(release, "monitor,osd")

    # Only the command's own client retries here. An append that is lost or repeated shows afterwards.
    def append(count: int) -> None:
        release.shoal("put", "--append", "journal", "-", pod=steward, stdin=f"{count}\n")
        stage.ledger.contents["journal"] = stage.ledger.contents.get("journal", b"") + b"%d\n" % count

    with stage.ledger.under_load(), Load("in-cluster", append, 0.2).running():
        release.upgrade("monitor.resources.limits.memory=513Mi,osd.resources.limits.memory=1025Mi")
        await_rollout(release)
    require(old.isdisjoint(uids(release, "monitor,osd")), "a daemon's pod was not replaced")
    require((identities(release), release.secrets()) == before, "an identity or a secret has changed")


def clean_stop(stage: Stage) -> None:
    """An OSD that is told to stop is marked down by the time that its process ends."""
    release = stage.release
    pod = f"{release.prefix}-osd-1"
    was = release.osds()[pod]
    with background("kubectl", "-n", release.namespace, "logs", "--follow", pod) as log:
        require(log.stdout and log.stdout.readline(), "there is no log")
        release.kubectl("delete", "pod", pod, "--wait=false")
        said = log.communicate(timeout=60)[0].rpartition("stopping")
        now = release.osds()[pod]
    require(said[1] and "no monitor answered" not in said[2], f"it did not tell the monitors: {said}")
    require(now["down_at"] > was["down_at"], f"it was not marked down: {now}")


def scale_osds(stage: Stage) -> None:
    """One more OSD takes its share and restarts no pod; then it is drained, removed and purged."""
    release = stage.release
    pod, old = f"{release.prefix}-osd-4", uids(release)
    with stage.ledger.under_load():
        release.upgrade("osd.replicas=5")
        release.await_health()
        number = release.osds()[pod]["id"]
        require(any(number in pg["acting"] and pg["objects"] for pg in release.get("pgs")), "it holds no data")

        require_refusal(release.helm("upgrade", "--reuse-values", "--set", "osd.replicas=4"), "osd.shrinkFrom=5")
        require_refusal(release.try_shoal("osd", "safe-to-destroy", str(number)), "not safe")
        release.shoal("osd", "out", str(number))
        wait_for("safe-to-destroy", lambda: release.shoal("osd", "safe-to-destroy", str(number)))
        release.upgrade("osd.replicas=4,osd.shrinkFrom=5")
        release.kubectl("delete", "pvc", f"data-{pod}")
        wait_for("the purge", lambda: release.shoal("osd", "purge", str(number)))
    require_equal(uids(release), old, "the other pods")


def scale_monitors(stage: Stage) -> None:
    """From three monitors to five and back, with no OSD restarted."""
    release = stage.release
    extra, old = [f"{release.prefix}-monitor-{ordinal}" for ordinal in (3, 4)], uids(release, "osd")
    with stage.ledger.under_load():
        release.upgrade("monitor.replicas=5")
        await_rollout(release)
        release.await_health()
        for monitor in release.get("monitors"):
            if monitor["address"].split(".")[0] in extra:
                release.shoal("monitor", "rm", monitor["id"])
        release.upgrade("monitor.replicas=3,monitor.shrinkFrom=5")
        release.kubectl("delete", "pvc", *(f"data-{pod}" for pod in extra))
        await_rollout(release)
    require_equal(uids(release, "osd"), old, "the OSDs' pods")


def osd_claim(stage: Stage) -> None:
    """An OSD on a new volume replaces the old identity, which is purged."""
    replace_volume(stage, f"{stage.release.prefix}-osd-2")


def monitor_claim(stage: Stage) -> None:
    """So does a monitor, here the leader."""
    replace_volume(stage, stage.release.leader())


def all_pods(stage: Stage) -> None:
    """Every pod is deleted at once, in the middle of writes."""
    release = stage.release
    before = identities(release)
    with stage.ledger.under_load():
        release.delete_pods(*(pod.name for pod in release.pods()))
    release.await_health()
    require_equal(identities(release), before, "the daemons")


def reinstall(stage: Stage) -> None:
    """An uninstall keeps the volumes and the secret, and an install takes them up."""
    release = stage.release
    before = identities(release)
    release.uninstall()
    kinds = "statefulsets,deployments,services,configmaps,roles,clusterroles,poddisruptionbudgets"
    wait_for("all else to go", lambda: not release.items(kinds))
    release.install()
    require_equal(identities(release), before, "the daemons")
    output_of(release.helm("test"))


def replace_volume(stage: Stage, pod: str) -> None:
    release = stage.release
    before = identities(release)
    stuck_since = time.monotonic()

    def has_new_volume() -> bool:
        nonlocal stuck_since
        claims = [claim for claim in release.items("pvc") if claim["metadata"]["name"] == f"data-{pod}"]
        if not claims and time.monotonic() > stuck_since + 2:
            # Before 1.27, Kubernetes makes no claim for a pod that it made while the old claim was going.
            release.delete_pods(pod)
            stuck_since = time.monotonic()
        return any("deletionTimestamp" not in claim["metadata"] for claim in claims)

    with stage.ledger.under_load():
        release.kubectl("delete", "pvc", f"data-{pod}", "--wait=false")
        release.delete_pods(pod)
        wait_for("a new claim", has_new_volume)
        release.await_health()
    after = identities(release)
    require_equal((len(before - after), len(after - before)), (1, 1), "identities that went, and that came")


def identities(release: Release) -> set[str]:
    return {daemon["uuid"] for daemon in release.get("osdmap")["osds"] + release.get("monitors")}


def uids(release: Release, components: str = "monitor,osd,steward,gateway") -> set[str]:
    return {pod.uid for pod in release.pods(components)}


def await_rollout(release: Release) -> None:
    """Some versions of Helm stop waiting between two pods."""
    for component in "monitor", "osd":
        release.kubectl("rollout", "status", f"statefulset/{release.prefix}-{component}", "--timeout=5m")
