"""The ways in, and who may use them."""

import os
from contextlib import closing

from ledger import OBJECTS
from release import PORTS, Release
from stage import Stage, setting
from tools import attempt, output_of, require, require_equal, require_refusal, wait_for
from tunnel import forwarded


def command_line(stage: Stage) -> None:
    """The command on this machine, through one port-forward."""
    release, shoal = stage.release, setting("E2E_SHOAL")
    with forwarded(release.namespace, f"service/{release.prefix}-admin", PORTS["monitor"]) as port:
        anonymous = {**os.environ, "SHOAL_MONITORS": f"127.0.0.1:{port}"}
        env = anonymous | {"SHOAL_TOKEN": release.token}
        require("HEALTH_OK" in output_of(attempt(*shoal, "status", env=env)), "the status is not HEALTH_OK")
        output_of(attempt(*shoal, "put", "from/outside", "-", stdin="hello", env=env))
        stage.ledger.contents["from/outside"] = b"hello"
        require_equal(output_of(attempt(*shoal, "get", "from/outside", env=env)), "hello", "the object")
        require_equal(output_of(attempt(*shoal, "ls", "from/", env=env)), "from/outside\n", "the listing")
        output_of(attempt(*shoal, "daemon", "osd.0", "dump_recovery_reservations", env=env))
        require_refusal(attempt(*shoal, "status", env=anonymous), "token")


def tokens(stage: Stage) -> None:
    """`kubectl exec` just works, tokens allow no more than they say, and no secret is logged."""
    release = stage.release
    for component in "monitor", "osd", "steward":
        require("HEALTH_OK" in release.shoal("status", pod=release.ready_pod(component)), f"status on {component}")
    release.shoal("status", f"--monitors={release.prefix}-admin")
    release.shoal("daemon", f"{release.prefix}-objects:6800", "dump_recovery_reservations")

    release.shoal("pool", "create", "other", "--pg-num=1")
    made = {
        name: release.shoal("token", "create", name, flag).strip()
        for name, flag in (("reader", "--read-only"), ("elsewhere", "--pool=other"))
    }
    with closing(release.tunnel("osd")) as objects:

        def statuses(token: str) -> list[int]:
            return [
                objects.ask("GET", f"{OBJECTS}/first/1", token=token).status,
                objects.ask("PUT", f"{OBJECTS}/forbidden", b"x", token).status,
                objects.ask("PUT", "/v1/pools/other/objects/x", b"x", token).status,
                release.admin.ask("PUT", "/v1/flags/noout", token=token).status,
            ]

        wait_for("the OSD to know the token", lambda: statuses(made["elsewhere"])[0] != 401)
        require_equal(statuses(""), [401] * 4, "with no token")
        require_equal(statuses("x" * 43), [401] * 4, "with a wrong token")
        require_equal(statuses(made["reader"]), [200, 403, 403, 403], "with a read-only token")
        require_equal(statuses(made["elsewhere"]), [403, 403, 200, 403], "with a pool's token")
        for name in made:
            release.shoal("token", "revoke", name)
        wait_for("the revocations", lambda: all(statuses(token) == [401] * 4 for token in made.values()))
    release.shoal("pool", "rm", "other", "--confirm")

    said = release.kubectl("logs", "-l", release.selector, "--tail=-1")
    require("the monitor is listening" in said, "the logs were not read")
    said += release.kubectl("get", "pods,configmaps", "-o", "yaml") + output_of(release.helm("status"))
    leaked = [name for name, secret in (made | release.secrets()).items() if secret in said]
    require_equal(leaked, [], "secrets in logs, pods or notes")


def accounts(stage: Stage) -> None:
    """The service accounts can do no more than they need."""
    release = stage.release
    osd = f"{release.prefix}-osd"
    for account, verb, target, expected in [
        ("osd", "get", f"pvc/data-{osd}-0", True),
        ("osd", "delete", f"pvc/data-{osd}-0", False),
        ("osd", "get", "pvc/another", False),
        ("osd", "get", f"secret/{release.prefix}", False),
        ("steward", "update", f"poddisruptionbudget/{osd}", True),
        ("steward", "update", "poddisruptionbudget/another", False),
        ("steward", "delete", f"pod/{osd}-0", False),
        ("chaos", "delete", f"pod/{osd}-0", False),
    ]:
        require_equal(can(release, account, verb, target), expected, f"whether {account} may {verb} {target}")
    mounts = [mount["mountPath"] for mount in release.pods("monitor")[0].spec["containers"][0]["volumeMounts"]]
    require_equal(mounts, ["/data"], "a monitor's mounts")


def can(release: Release, account: str, verb: str, target: str) -> bool:
    user = f"system:serviceaccount:{release.namespace}:{release.prefix}-{account}"
    result = release.try_kubectl("auth", "can-i", verb, target, "--as", user)
    require(result.stdout.startswith(("yes", "no")), result.stderr)
    return result.returncode == 0
