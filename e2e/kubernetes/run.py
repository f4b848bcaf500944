#!/usr/bin/env python3
"""Tests the chart on kubectl's current context, in a namespace of its own that it removes afterwards.

The chart's image must be on the nodes. Some scenarios cordon nodes, so use a cluster that is for tests.
"""

import argparse
import secrets
import shutil
import signal
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable

from ledger import Ledger
from release import Release
from scenarios import access, chaos, drains, faults, install, lifecycle, s3
from stage import Stage
from tools import Failure, Skip, attempt, note, run

Scenario = Callable[[Stage], None]

BEFORE_DATA: list[Scenario] = [install.install, drains.drain_empty]
WITH_DATA: list[Scenario] = [
    access.command_line,
    access.tokens,
    access.accounts,
    s3.s3_clients,
    faults.dns_failing,
    install.neighbour,
    lifecycle.upgrade,
    lifecycle.clean_stop,
    lifecycle.scale_osds,
    lifecycle.scale_monitors,
    lifecycle.osd_claim,
    lifecycle.monitor_claim,
    lifecycle.all_pods,
    lifecycle.reinstall,
    faults.lost_quorum,
    faults.dns_stale,
    drains.drain,
    drains.drain_dead_osd,
    chaos.restart_osd,
    chaos.lose_osd,
    chaos.wipe_osd,
    chaos.kill_leader,
    chaos.random_mix,
    chaos.chaos_once,
    chaos.chaos_stopped,
    faults.isolate,
    faults.power_off,
]
SCENARIOS = {scenario.__name__.replace("_", "-"): scenario for scenario in BEFORE_DATA + WITH_DATA}

VARIABLES = """
A scenario that needs one of these variables is skipped without it. Each holds a command.
  E2E_SHOAL        a `shoal` for this machine
  E2E_S3_PYTHON    a Python with e2e/s3/requirements.txt, on a machine with rclone and restic
  E2E_NODE_FAULTS  is given `isolate NODE`, `rejoin NODE`, `power-off NODE` or `power-on NODE`
  E2E_DNS_FAULTS   is given `stale` (answers stop changing), `fail` (no answers) or `heal`
"""


def main() -> int:
    arguments = parse_arguments()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # The release has this name too, since a drain selects pods in every namespace.
    namespace = f"shoal-e2e-{secrets.token_hex(3)}"
    release = Release(namespace, namespace, [f"--set={value}" for value in arguments.set])
    print(f"context {run('kubectl', 'config', 'current-context').strip()}, namespace {namespace}", flush=True)
    run("kubectl", "create", "namespace", namespace)
    outcomes = Counter[str]()
    try:
        play(set_up(release, arguments.install_limit), arguments.scenarios, outcomes)
    except (Failure, subprocess.TimeoutExpired) as failure:
        outcomes["failed"] += 1
        print(f"FAILED: {failure}", flush=True)
        describe(release)
    finally:
        release.admin.close()
        if not arguments.keep:
            release.helm("uninstall")
            run("kubectl", "delete", "namespace", namespace, "--timeout=5m")
    print(", ".join(f"{outcomes[outcome]} {outcome}" for outcome in ("passed", "failed", "skipped")))
    return 1 if outcomes["failed"] else 0


def parse_arguments() -> argparse.Namespace:
    listing = "".join(f"  {name:16} {scenario.__doc__}\n" for name, scenario in SCENARIOS.items())
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"scenarios:\n{listing}{VARIABLES}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("scenarios", nargs="*", metavar="SCENARIO", help="the default is all; a failure ends the run")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="for Helm, such as the image")
    parser.add_argument("--install-limit", type=float, default=45, metavar="SECONDS", help="the default is 45")
    parser.add_argument("--keep", action="store_true", help="leave the release and the namespace in place")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.scenarios if name not in SCENARIOS]:
        parser.error(f"there is no scenario {unknown[0]}; --help lists them")
    if absent := [tool for tool in ("helm", "kubectl", "openssl") if not shutil.which(tool)]:
        parser.error(f"install {absent[0]} first")
    return arguments


def set_up(release: Release, limit_seconds: float) -> Stage:
    run("kubectl", "label", "namespace", release.namespace, "pod-security.kubernetes.io/enforce=restricted")
    started = time.monotonic()
    release.install()
    return Stage(release, Ledger(release), time.monotonic() - started, limit_seconds)


def play(stage: Stage, chosen: list[str], outcomes: Counter[str]) -> None:
    for name, scenario in SCENARIOS.items():
        if chosen and name not in chosen:
            continue
        print(f"{name}: {scenario.__doc__}", flush=True)
        started = time.monotonic()
        if scenario in WITH_DATA and not stage.ledger.contents:
            stage.ledger.fill()
        try:
            scenario(stage)
        except Skip as reason:
            outcomes["skipped"] += 1
            note(f"SKIPPED: {reason}")
            continue
        stage.settle()
        outcomes["passed"] += 1
        note(f"ok, in {time.monotonic() - started:.0f} s")


def describe(release: Release) -> None:
    for words in (
        ["get", "pods,pvc,poddisruptionbudgets", "-o", "wide"],
        ["get", "events", "--field-selector", "type=Warning,reason!=Unhealthy"],
        ["logs", "-l", release.selector, "--prefix", "--tail=20"],
    ):
        result = attempt("kubectl", "-n", release.namespace, "--request-timeout=20s", *words)
        print(result.stdout + result.stderr, flush=True)


if __name__ == "__main__":
    try:
        sys.exit(main())
    except Failure as failure:
        sys.exit(str(failure))
    except KeyboardInterrupt:
        sys.exit("stopped")
