"""Running commands, waiting, and failing."""

import json
import shlex
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

T = TypeVar("T")
Result = subprocess.CompletedProcess[str]

PATIENCE_SECONDS = 240
COMMAND_SECONDS = 900


class Failure(Exception):
    """What was expected did not happen."""


class Skip(Exception):
    """This cluster or machine cannot show it."""


def require(condition: object, complaint: str) -> None:
    if not condition:
        raise Failure(complaint)


def require_equal(found: object, expected: object, what: str) -> None:
    require(found == expected, f"{what}: expected {expected!r}, found {found!r}")


def note(text: str) -> None:
    print(f"    {text}", flush=True)


def attempt(*words: str, stdin: str = "", env: Mapping[str, str] | None = None) -> Result:
    return subprocess.run(
        words, input=stdin, env=env, capture_output=True, text=True, timeout=COMMAND_SECONDS, check=False
    )


def output_of(result: Result) -> str:
    require(result.returncode == 0, f"`{shlex.join(result.args)}` failed:\n{result.stdout}{result.stderr}")
    return result.stdout


def run(*words: str, stdin: str = "") -> str:
    return output_of(attempt(*words, stdin=stdin))


def require_refusal(result: Result, reason: str) -> None:
    said = result.stdout + result.stderr
    require(
        result.returncode != 0 and reason in said,
        f"`{shlex.join(result.args)}` should fail with {reason!r}, but gave {result.returncode}:\n{said}",
    )


@contextmanager
def background(*words: str) -> Iterator[subprocess.Popen[str]]:
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for(what: str, look: Callable[[], T | None], seconds: float = PATIENCE_SECONDS) -> T:
    """Looks until the answer is true. A Failure counts as "not yet", and the last one is reported."""
    deadline, pause = time.monotonic() + seconds, 0.05
    while True:
        try:
            if found := look():
                return found
            reason = ""
        except Failure as failure:
            reason = f": {failure}"
        require(time.monotonic() < deadline, f"gave up waiting for {what}{reason}")
        time.sleep(pause)
        pause = min(2 * pause, 1)


def nodes() -> dict[str, Any]:
    """The nodes that take ordinary pods, by name."""
    every = json.loads(run("kubectl", "get", "nodes", "-o", "json"))["items"]
    return {node["metadata"]["name"]: node for node in every if not node["spec"].get("taints")}


@contextmanager
def cordoned(*names: str) -> Iterator[None]:
    try:
        run("kubectl", "cordon", *names)
        yield
    finally:
        run("kubectl", "uncordon", *names)
