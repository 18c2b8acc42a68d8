"""The whole privacy audit. It fails if a case tells more than was charged, or a planted fault goes unnoticed."""

import json
import logging
import sys
import tempfile
from pathlib import Path

from benchmarks.results import RESULTS
from tests.support.audit.cases import CASES, FARTHEST, OTHERS, SAMPLED, SLOW
from tests.support.audit.faults import FAULTS
from tests.support.audit.watching import audit
from tests.support.processes import PLUGINS

_RUNS = dict.fromkeys(FARTHEST | SAMPLED, 1000) | dict.fromkeys(OTHERS, 200) | dict.fromkeys(SLOW, 100)
"""On each of the two data sets."""
_RUNS_WITH_A_FAULT = 100


def _rows(folder):
    """Each with whether it is as it should be."""
    for name, runs in _RUNS.items():
        found = audit(CASES[name], runs, folder)
        detail = f"{2 * runs:,} runs" + "; **their forms differ**" * bool(found.differences)
        row = {"what": name, "value": round(found.least_epsilon, 2), "most": round(found.charged_epsilon, 2)}
        yield row | {"detail": detail}, found.holds
    for what, fault in FAULTS.items():
        with fault.patched():
            found = audit(CASES[fault.cases[0]], _RUNS_WITH_A_FAULT, folder)
        detail = f"{fault.cases[0]}, {2 * _RUNS_WITH_A_FAULT} runs. It must pass {found.charged_epsilon:.2f}"
        row = {"what": f"With a planted fault: {what}", "value": round(found.least_epsilon, 2), "most": None}
        yield row | {"detail": detail}, found.least_epsilon > found.charged_epsilon


def main():
    sys.path.append(str(PLUGINS))
    logging.disable(logging.WARNING)
    rows, failed = [], []
    with tempfile.TemporaryDirectory() as folder:
        for row, is_right in _rows(Path(folder)):
            print(row, flush=True)
            rows.append(row)
            failed += [] if is_right else [row["what"]]
    (RESULTS / "audit.json").write_text(json.dumps(rows, indent=2) + "\n")
    if failed:
        sys.exit(f"the audit has failed: {'; '.join(failed)}")


if __name__ == "__main__":
    main()
