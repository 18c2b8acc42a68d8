"""Prints each figure beside its target. Those with node in their name, pools and scale need the test node."""

import argparse
import json
import os
import tempfile
from importlib import import_module
from pathlib import Path

from benchmarks.results import HERE
from tests.support.processes import QUIET

PARTS = [
    "fold",
    "engine",
    "checkpoint",
    "large",
    "simulator",
    "laptop",
    "accuracy",
    "sites",
    "secure",
    "secure_accuracy",
    "reading",
    "trees",
    "steps",
    "node",
    "node_steps",
    "pools",
    "node_strategies",
    "scale",
]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-dir", type=Path, required=True)
    parser.add_argument("parts", nargs="*", default=PARTS)
    options = parser.parse_args()
    os.environ.update(QUIET)
    for part in options.parts:
        rows = []
        with tempfile.TemporaryDirectory() as folder:
            measure = import_module(f"benchmarks.wall_clock.{part}").measure
            for what, value, most, detail in measure(Path(folder), options.data_dir.resolve()):
                verdict = "" if most is None else f" (at most {most:g}: {'met' if value <= most else 'MISSED'})"
                print(f"{what}: {value:.3g}{verdict} {detail}", flush=True)
                rows.append({"what": what, "value": float(f"{value:.3g}"), "most": most, "detail": detail})
        (HERE / "results" / f"{part}.json").write_text(json.dumps(rows, indent=1) + "\n")
