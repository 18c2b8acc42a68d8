"""The whole privacy audit. It fails if a case tells more than was charged, or a planted fault goes unnoticed."""

import argparse
import json
import logging
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from itertools import chain
from pathlib import Path

from benchmarks.results import RESULTS
from tests.support.audit.cases import CASES, FARTHEST, OTHERS, SAMPLED, SLOW
from tests.support.audit.faults import FAULTS
from tests.support.audit.watching import audit
from tests.support.processes import PLUGINS

_RUNS = dict.fromkeys(FARTHEST | SAMPLED, 1000) | dict.fromkeys(OTHERS, 100) | dict.fromkeys(SLOW, 50)
"""On each of the two data sets."""
_RUNS_WITH_A_FAULT = 100


def _found(name, runs):
    sys.path.append(str(PLUGINS))
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        return audit(CASES[name], runs, Path(folder))


def _of_case(name):
    """Its row, and whether that is as it should be."""
    found = _found(name, _RUNS[name])
    detail = f"{2 * _RUNS[name]:,} runs" + "; **their forms differ**" * bool(found.differences)
    row = {"what": name, "value": round(found.least_epsilon, 2), "most": round(found.charged_epsilon, 2)}
    return row | {"detail": detail}, found.holds


def _of_fault(what):
    name = FAULTS[what].cases[0]
    with FAULTS[what].patched():
        found = _found(name, _RUNS_WITH_A_FAULT)
    detail = f"{name}, {2 * _RUNS_WITH_A_FAULT} runs. It must pass {found.charged_epsilon:.2f}"
    row = {"what": f"With a planted fault: {what}", "value": round(found.least_epsilon, 2), "most": None}
    return row | {"detail": detail}, found.least_epsilon > found.charged_epsilon


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, help="default: one for each core")
    rows, failed = [], []
    with ProcessPoolExecutor(parser.parse_args().workers) as pool:
        for row, is_right in chain(pool.map(_of_case, _RUNS), pool.map(_of_fault, FAULTS)):
            print(row, flush=True)
            rows.append(row)
            failed += [] if is_right else [row["what"]]
    (RESULTS / "audit.json").write_text(json.dumps(rows, indent=2) + "\n")
    if failed:
        sys.exit(f"the audit has failed: {'; '.join(failed)}")


if __name__ == "__main__":
    main()
