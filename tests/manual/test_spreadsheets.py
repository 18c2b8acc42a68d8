"""docs/spreadsheets.md, word for word."""

import json
import os
import re

import pytest
from python_calamine import CalamineWorkbook
from sklearn.datasets import load_breast_cancer

from tests.support.manual import blocks
from tests.support.processes import BIN, ROOT
from tests.support.projects import shell

pytestmark = pytest.mark.usefixtures("warm_starts")


def test_five_commands_lead_from_three_spreadsheets_to_predictions(tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    environment, folder = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"}, tmp_path / "runs" / "clinics"
    preparation, *commands = blocks("sh", "spreadsheets.md")
    assert [len(it.splitlines()) for it in commands] == [1] * 5
    shell(preparation, tmp_path, environment)
    (folder / "tumours.yaml").write_text(*blocks("yaml", "spreadsheets.md"))
    checked, described, trained, reported, predicted = (shell(it, folder, environment) for it in commands)

    assert "tumours is valid" in checked.stdout
    assert "patient id" in described.stdout + described.stderr and "<svg" in (folder / "data.html").read_text()
    (warning,) = (line for line in trained.stderr.splitlines() if line.startswith("warning"))
    assert "identifiers" in warning and warning.endswith("patient id")
    metrics = json.loads((folder / "trained" / "summary.json").read_text())["metrics"]
    assert metrics["accuracy"] > 0.9 > 0.75 > metrics["majority_baseline"]
    assert all(name in trained.stdout for name in ("accuracy", "auc", "recall", "majority_baseline"))
    sites = re.findall(r"(?m)^(tumours-\S+) +[a-z ]+ (\d+) +(\d+) ", reported.stdout)
    assert sites == [
        ("tumours-island-0", "32", "11"),
        ("tumours-north-0", "263", "59"),
        ("tumours-south-0", "110", "24"),
    ]
    assert re.match(r"AUC 0\.9\d\d \(95% interval 0\.\d+ to [\d.]+\), on 94 held-out samples", reported.stdout)
    assert "Was it worth it?" in (folder / "report.html").read_text()

    titles, *rows = CalamineWorkbook.from_path(folder / "predictions.xlsx").get_sheet_by_index(0).to_python()
    assert titles[-3:] == ["prediction", "probability of benign", "probability of malignant"] and not predicted.stderr
    tumours = load_breast_cancer()
    right = [row[-3] == tumours.target_names[tumours.target[int(row[0])]] for row in rows]
    assert len(right) == 20 and sum(right) >= 17 and all(len(row[0]) == 5 for row in rows)
