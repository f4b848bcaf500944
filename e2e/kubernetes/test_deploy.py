"""The choices that the scripts in deploy/ make, with stand-ins for the tools that they call."""

import os
import shutil
import unittest
from pathlib import Path
from tempfile import TemporaryDirectory

from tools import Result, attempt

DEPLOY = Path(__file__).resolve().parents[2] / "deploy"
UTILITIES = ["bash", "cat", "chmod", "cksum", "cp", "cut", "dirname", "grep", "head", "mkdir", "mktemp", "mv", "rm"]
ENGINE = 'case $1 in build) cat "$3" >>"$CALLS" ;; save) echo image >"$3" ;; esac'


class Deploy(unittest.TestCase):
    def setUp(self) -> None:
        temporary = TemporaryDirectory(prefix="with space")
        self.addCleanup(temporary.cleanup)
        self.folder = Path(temporary.name)
        self.archive, self.binary, self.calls = (self.folder / name for name in ("out.tar", "static", "calls"))
        self.binary.write_bytes(b"\x7fELF\0")
        self.calls.touch()
        for name in [*UTILITIES, "sed", "tr", "uname"]:
            (self.folder / name).symlink_to(str(shutil.which(name)))

    def stand_in(self, name: str, body: str = "") -> None:
        (self.folder / name).write_text(f'#!/bin/sh\necho {name} "$@" >>"$CALLS"\n{body}\n')
        (self.folder / name).chmod(0o755)

    def script(self, name: str, *words: object) -> Result:
        env = {"PATH": str(self.folder), "CALLS": str(self.calls), "TMPDIR": str(self.folder)}
        return attempt(str(DEPLOY / name), *map(str, words), env=env)

    def calls_of(self, name: str, *words: object) -> str:
        self.calls.write_text("")
        result = self.script(name, *words)
        self.assertEqual(result.returncode, 0, result.stderr)
        return self.calls.read_text()

    def test_a_dead_engine_is_passed_over_and_a_binary_needs_no_pull(self) -> None:
        self.stand_in("docker", "exit 1")
        self.stand_in("podman", ENGINE)
        calls = self.calls_of("image", "--binary", self.binary, self.archive)
        self.assertRegex(calls, r"podman build .* --tag localhost/shoal:\d")
        self.assertEqual([line for line in calls.splitlines() if "FROM" in line.upper()], ["FROM scratch"])
        self.assertEqual(self.archive.read_text(), "image\n")

    def test_without_cargo_it_compiles_in_the_container(self) -> None:
        self.stand_in("docker", ENGINE)
        self.assertIn("AS build", self.calls_of("image", self.archive))

    def test_a_failure_names_its_cause_and_keeps_the_old_archive(self) -> None:
        self.archive.write_text("old")
        self.assertIn("no working engine", self.script("image", self.archive).stderr)
        self.stand_in("docker", '[ "$1" = info ] || { echo broken >&2; exit 1; }')
        cases: list[tuple[list[object], str]] = [
            (["--binary", os.path.realpath(self.folder / "bash"), self.archive], "shared libraries"),
            (["--binary", self.calls, self.archive], "not a Linux program"),
            (["--binary", self.binary, self.archive], "broken"),
            (["--engine", "lxc", self.archive], "--engine takes"),
            ([self.folder / "absent" / "out.tar"], "cannot write"),
            ([], "name the archive"),
        ]
        for words, cause in cases:
            result = self.script("image", *words)
            self.assertIn(cause, result.stderr)
            self.assertNotEqual(result.returncode, 0)
        self.assertEqual(self.archive.read_text(), "old")

    def test_a_recipe_starts_a_cluster_only_if_none_runs_and_installs_on_it(self) -> None:
        self.stand_in("docker", ENGINE)
        self.stand_in("kubectl")
        self.assertIn("install kind first", self.script("kind").stderr)
        self.stand_in("helm")
        for tool, absent, present, start, context in [
            ("kind", "echo shoal-2", "echo shoal", "create", "kind-shoal"),
            ("minikube", '[ "$1" != status ]', "", "start", "shoal"),
        ]:
            self.stand_in(tool, absent)
            steps = rf"(?s)docker save.*{tool} {start}.*use-context {context}\n{tool} .*load.*helm upgrade.* -f mine\n"
            self.assertRegex(self.calls_of(tool, "-f", "mine"), steps)
            self.stand_in(tool, present)
            self.assertNotIn(f"{tool} {start}", self.calls_of(tool))

    def test_a_recipe_passes_the_monitoring_flag_and_takes_new_defaults_if_helm_can(self) -> None:
        self.stand_in("docker", ENGINE)
        self.stand_in("kubectl")
        flag = "monitoring.bundled.enabled=true"
        for tool, reuse in ("kind", "--reset-then-reuse-values"), ("minikube", "--reuse-values"):
            self.stand_in(tool)
            self.stand_in("helm", f"echo {reuse}")
            self.assertIn(flag, self.script(tool, "--help").stdout)
            self.assertRegex(self.calls_of(tool, "--set", flag), f"helm upgrade --install .* {reuse} .* --set {flag}\n")
