#!/usr/bin/env python3
"""Writes the dashboards and the alert rules.

They go into the chart, since Helm reads no file outside it and warns of every link. dashboards/ has links to them.
"""

import argparse
import json
from pathlib import Path

import yaml
from grafana_foundation_sdk.cog.encoder import JSONEncoder

import alerts
import overview
import recovery
import reservations

FOLDER = Path(__file__).resolve().parents[2] / "charts" / "shoal" / "monitoring"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=FOLDER, help="another folder to write them to")
    folder: Path = parser.parse_args().folder
    if not folder.is_dir():
        parser.error(f"there is no folder {folder}; make it first")

    for name, board in {"overview": overview, "recovery": recovery, "reservations": reservations}.items():
        text = json.dumps(board.build().build(), cls=JSONEncoder, indent=2, sort_keys=True)
        (folder / f"{name}.json").write_text(f"{text}\n")
    rules = yaml.safe_dump(alerts.build(), sort_keys=False, width=110)
    (folder / "alerts.yaml").write_text(f"# Written by dashboards/source/generate.py, from alerts.py.\n{rules}")


if __name__ == "__main__":
    main()
