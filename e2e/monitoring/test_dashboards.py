"""What can be checked of dashboards/ with no Grafana and no cluster. It needs promtool."""

import copy
import enum
import json
import re
import sys
import types
import typing
import unittest
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import yaml
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.cog.plugins import register_default_plugins
from grafana_foundation_sdk.models.dashboard import Dashboard

from tools import run

ROOT = Path(__file__).resolve().parents[2]
FOLDER = ROOT / "dashboards"
BOARDS = {path.stem: json.loads(path.read_text()) for path in sorted(FOLDER.glob("*.json"))}
(GROUP,) = yaml.safe_load((FOLDER / "alerts.yaml").read_text())["groups"]
SOURCE = {"type": "prometheus", "uid": "${datasource}"}
METRIC = re.compile(r"\b((?:shoal|process)_\w+)(\{[^}]*\})?")


def panels() -> Iterator[Any]:
    return (panel for board in BOARDS.values() for panel in board["panels"] if panel["type"] != "row")


def queries() -> list[str]:
    return [target["expr"] for panel in panels() for target in panel["targets"]]


def faults_against_models(board: Any) -> list[str]:
    """The SDK's models are generated from Grafana's schemas. Decoding drops unknown fields and adds required ones."""
    register_default_plugins()
    decoded = Dashboard.from_json(board)
    is_same = json.loads(json.dumps(decoded, cls=JSONEncoder)) == board
    return [*mistyped(decoded, object, "dashboard"), *([] if is_same else ["a field is unknown or missing"])]


def mistyped(value: Any, kind: Any, path: str) -> Iterator[str]:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (typing.Union, types.UnionType):
        yield from min((list(mistyped(value, choice, path)) for choice in arguments), key=len)
    elif origin is list and isinstance(value, list):
        for index, item in enumerate(value):
            yield from mistyped(item, arguments[0], f"{path}[{index}]")
    elif origin is dict and isinstance(value, dict):
        for key, item in value.items():
            yield from mistyped(item, arguments[1], f"{path}.{key}")
    elif origin is typing.Literal or isinstance(kind, enum.EnumType):
        if value not in list(arguments or kind):
            yield path
    elif origin or not isinstance(value, (int, float) if kind is float else kind):
        yield path
    elif hasattr(value, "to_json"):
        for name, hint in typing.get_type_hints(type(value)).items():
            yield from mistyped(getattr(value, name), hint, f"{path}.{name}")


class Dashboards(unittest.TestCase):
    def test_the_files_are_current(self) -> None:
        with TemporaryDirectory() as folder:
            run(sys.executable, str(FOLDER / "source" / "generate.py"), folder)
            written = {path.name: path.read_text() for path in Path(folder).iterdir()}
        shipped = list((ROOT / "charts" / "shoal" / "monitoring").iterdir())
        self.assertCountEqual([path.name for path in shipped], written)
        for path in shipped:
            self.assertTrue(path.read_text() == written[path.name], f"{path} is old; run dashboards/source/generate.py")
            self.assertTrue(path.samefile(FOLDER / path.name))

    def test_they_fit_the_models_of_the_schema(self) -> None:
        for name, board in BOARDS.items():
            self.assertEqual(faults_against_models(board), [], name)
        for part, field, value in [
            ("gridPos", "w", "6"),
            ("options", "colorMode", "bright"),
            ("options", "colourMode", "value"),
            ("datasource", "uid", 1),
        ]:
            spoiled = copy.deepcopy(BOARDS["overview"])
            spoiled["panels"][1][part][field] = value
            self.assertNotEqual(faults_against_models(spoiled), [], field)

    def test_uids_are_stable_and_variables_are_declared(self) -> None:
        self.assertEqual(
            [it["uid"] for it in BOARDS.values()], ["shoal-overview", "shoal-recovery", "shoal-reservations"]
        )
        for board in BOARDS.values():
            variables = {it["name"]: it for it in board["templating"]["list"]}
            self.assertEqual(set(re.findall(r"\$\{?([a-z]\w*)", json.dumps(board["panels"]))), set(variables))
            self.assertEqual(variables["datasource"]["type"], "datasource")
            for name in "namespace", "release":
                self.assertFalse(variables[name]["multi"] or variables[name]["includeAll"])

    def test_every_panel_has_a_unit_a_description_and_one_release(self) -> None:
        for panel in panels():
            with self.subTest(panel["title"]):
                self.assertTrue(panel["fieldConfig"]["defaults"]["unit"])
                self.assertRegex(panel["description"], r"\w.*\.$")
                self.assertEqual(panel["datasource"], SOURCE)
                self.assertTrue(panel["targets"])
        for _, matchers in METRIC.findall(" ".join(queries())):
            self.assertIn('namespace=~"$namespace", release=~"$release"', matchers)

    def test_panels_fill_the_grid_and_do_not_overlap(self) -> None:
        for board in BOARDS.values():
            cells = [
                cell
                for it in (panel["gridPos"] for panel in board["panels"])
                for cell in product(range(it["y"], it["y"] + it["h"]), range(it["x"], it["x"] + it["w"]))
            ]
            self.assertEqual(sorted(cells), list(product(range(len(cells) // 24), range(24))))
            self.assertEqual(len({panel["id"] for panel in board["panels"]}), len(board["panels"]))

    def test_the_top_row_gives_the_gravest_answer(self) -> None:
        def condition(name: str) -> str:
            return f'shoal_pgs_with_condition{{condition="{name}"}}'

        def check(code: str) -> str:
            return f'shoal_health_check{{code="{code}"}}'

        down = {condition("degraded"): 9, check("OSD_DOWN"): 1, check("PG_DEGRADED"): 1, "shoal_fewest_copies": 2}
        queued = {**down, condition("backfill_wait"): 8}
        fewer = "Yes, with fewer copies"
        cases: list[tuple[dict[str, int], list[str]]] = [
            ({condition("down"): 0, check("OSD_FULL"): 0}, ["Yes", "Yes", "Nothing to recover"]),
            (down, [fewer, "Yes", "A down OSD to return or go out"]),
            (
                {**down, condition("peering"): 1, check("PG_AVAILABILITY"): 1},
                ["Unsure: some PGs are inactive", "Some PGs are not", "Peering"],
            ),
            (queued, [fewer, "Yes", "A reservation slot"]),
            ({**queued, check("OSDMAP_FLAGS"): 1}, [fewer, "Yes", "A cluster flag, or a slot"]),
            ({**queued, condition("backfilling"): 1}, [fewer, "Yes", "Nothing: data is moving"]),
            ({**queued, check("SLOW_OPS"): 1}, [fewer, "Some writes are held up", "A stalled OSD"]),
            (
                {**queued, "shoal_fewest_copies": 1, check("OSD_FULL"): 1, check("PG_BACKFILL_FULL"): 1},
                ["Some has only one copy", "Some writes find no room", "Room on a full OSD"],
            ),
            (
                {**down, "shoal_fewest_copies": 0, condition("down"): 1, check("PG_AVAILABILITY"): 1},
                ["Some has no whole copy up", "Some PGs are not", "An OSD that must return"],
            ),
            (
                {**down, "shoal_objects_unfound": 1},
                ["Some has no whole copy up", "All but unfound objects", "A source of unfound objects"],
            ),
        ]
        # Each case is a release of its own in one Prometheus, with a second monitor that has an old, grave answer.
        series: dict[str, int] = {}
        for release, (figures, _) in enumerate(cases):
            series |= scraped(release, "new", {"shoal_status_timestamp_seconds": 9, **figures})
            series |= scraped(release, "old", {"shoal_status_timestamp_seconds": 8, **cases[-2][0]})
        expected = {}
        for column, panel in enumerate(BOARDS["overview"]["panels"][1:4]):
            words = panel["fieldConfig"]["defaults"]["mappings"][0]["options"]
            values = {shown["text"]: int(value) for value, shown in words.items()}
            expected[panel["targets"][0]["expr"]] = [values[answers[column]] for _, answers in cases]
        require_values(series, expected)

    def test_releases_do_not_add_up_and_monitors_do_not_double(self) -> None:
        series: dict[str, int] = {}
        for release, monitor in product((0, 1), ("a", "b", "c")):
            pgs = {'shoal_pgs{state="active+clean+scrubbing"}': 7, 'shoal_pgs{state="active+degraded"}': 5 * release}
            series |= scraped(release, monitor, {"shoal_status_timestamp_seconds": 9, **pgs})
            series |= scraped(release, monitor, {f'shoal_osd_up{{osd="{osd}"}}': 1 for osd in range(4 + release)})
            series |= scraped(release, f"osd-{monitor}", {f'shoal_osd_info{{osd="{monitor}"}}': 1})
            series |= scraped(release, f"osd-{monitor}", {"shoal_rops_active": 1 + release})
        first = {panel["title"]: panel["targets"][0]["expr"] for panel in panels()}
        require_values(series, {first["PGs not clean"]: [0, 5], first["OSDs"]: [4, 5], first["Rops running"]: [3, 6]})


class Alerts(unittest.TestCase):
    def test_they_pass_promtool_and_each_has_a_case_that_fires(self) -> None:
        run("promtool", "check", "rules", "--lint-fatal", str(FOLDER / "alerts.yaml"))
        run("promtool", "test", "rules", str(FOLDER / "alerts_test.yaml"))
        fired = set(re.findall(r'alertname="(\w+)"', (FOLDER / "alerts_test.yaml").read_text()))
        self.assertCountEqual([rule["alert"] for rule in GROUP["rules"]], fired)

    def test_each_links_to_a_heading_and_is_in_the_manual(self) -> None:
        manual = (ROOT / "docs" / "monitoring.md").read_text()
        for rule in GROUP["rules"]:
            page, anchor = rule["annotations"]["runbook_url"].split("#")
            headings = re.findall(r"^#+ (.*)", (ROOT / page).read_text(), re.MULTILINE)
            self.assertIn(anchor, [re.sub(r"[^\w -]", "", it.lower()).replace(" ", "-") for it in headings])
            link = f"[`{rule['alert']}`](troubleshooting.md#{anchor})"
            self.assertTrue(f"| {link} | {rule['labels']['severity']} | {rule['for']} |" in manual, link)

    def test_every_health_check_has_one(self) -> None:
        sources = "".join(path.read_text() for path in (ROOT / "crates" / "monitor-core" / "src").rglob("*.rs"))
        table = sources.partition("const HEALTH_CODES")[2].partition("];")[0]
        codes = set(re.findall(r'"([A-Z_]+)"', table))
        remedies = {rule["annotations"]["runbook_url"].split("#")[1].upper() for rule in GROUP["rules"]}
        self.assertEqual({it for it in remedies if "-" not in it}, codes)
        for matched in re.findall(r'code=~?"([^"]*)"', " ".join(queries())):
            self.assertLessEqual(set(matched.split("|")), codes)


def scraped(release: int, instance: str, figures: dict[str, int]) -> dict[str, int]:
    labels = f'release="{release}", job="shoal", instance="{instance}"'
    return {(it.replace("}", f", {labels}}}") if "{" in it else f"{it}{{{labels}}}"): n for it, n in figures.items()}


def require_values(series: dict[str, int], expected: dict[str, list[int]]) -> None:
    """Has promtool run each query over all releases at once, and expects one value for each, in order."""
    case = {
        "interval": "1m",
        "input_series": [{"series": name, "values": str(value)} for name, value in series.items()],
        "promql_expr_test": [
            {
                "expr": re.sub(r"\$(namespace|release|osd)", ".*", query),
                "exp_samples": [{"labels": f'{{release="{it}"}}', "value": value} for it, value in enumerate(values)],
            }
            for query, values in expected.items()
        ],
    }
    with TemporaryDirectory() as folder:
        path = Path(folder) / "test.yaml"
        path.write_text(yaml.safe_dump({"tests": [case]}))
        run("promtool", "test", "rules", str(path))
