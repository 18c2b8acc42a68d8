"""The four heart hospitals under `spec.privacy.epsilon`, each adding its own noise, scored on FLamby's test rows."""

import argparse
import json
import shutil
from pathlib import Path
from statistics import mean

import apodotiko
from apodotiko_tools.inference.predictor import Predictor
from benchmarks.results import RESULTS
from benchmarks.table_models.public import Federation, heart, write_rows

_SEEDS = range(1, 6)
# What an adult's exercise test can plausibly show. None of them is from the data.
_RANGES = {"age": (18, 100), "trestbps": (0, 260), "chol": (0, 800), "thalach": (40, 220), "oldpeak": (-5, 10)}
_FLAGS = ("sex", "fbs", "exang", "cp_2", "cp_3", "cp_4", "restecg_1", "restecg_2")
DICTIONARY = {
    "fields": [
        *({"name": name, "constraints": {"minimum": it[0], "maximum": it[1]}} for name, it in _RANGES.items()),
        *({"name": name, "type": "integer", "constraints": {"minimum": 0, "maximum": 1}} for name in _FLAGS),
        {"name": "disease", "categories": ["0", "1"]},
    ]
}
_CASES = {"declared-8": (8, True), "declared-3": (3, True), "undeclared-8": (8, False)}


def accuracy(dealt: Federation, epsilon: float, is_declared: bool, seed: int, folder: Path) -> float:
    shutil.rmtree(folder, ignore_errors=True)
    for index, rows in enumerate(dealt.sites):
        write_rows(folder / "data" / f"training-site-{index}" / "rows.csv", rows)
    write_rows(folder / "test.csv", dealt.test)
    # FLamby's split has held the test rows out already.
    config = {"target": dealt.target, "testFraction": 0} | ({"dictionary": DICTIONARY} if is_declared else {})
    spec = {
        "task": {"name": "table", "config": config},
        "clientPools": [{"name": "site", "count": len(dealt.sites)}],
        "privacy": {"epsilon": epsilon},
        "seed": seed,
    }
    apodotiko.run(spec, folder / "run", data_dir=folder / "data", workers=1, quiet=True)
    predictions = Predictor(folder / "run").predict(folder / "test.csv", print)
    answers = dict(zip(predictions.titles, predictions.columns, strict=True))["prediction"]
    return mean(str(it) == row[dealt.target] for it, row in zip(answers, dealt.test, strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-dir", type=Path, required=True, help="holds heart/processed.*.data")
    parser.add_argument("--runs", type=Path, default=Path("runs/private-heart"))
    parser.add_argument("cases", nargs="*", default=list(_CASES), help=", ".join(_CASES))
    options, path = parser.parse_args(), RESULTS / "private_heart.json"
    if unknown := set(options.cases) - _CASES.keys():
        parser.error(f"{min(unknown)} is none of {', '.join(_CASES)}")
    dealt, results = heart(options.data_dir / "heart"), json.loads(path.read_text()) if path.exists() else {}
    for case in options.cases:
        found = [accuracy(dealt, *_CASES[case], seed, options.runs / f"{case}-{seed}") for seed in _SEEDS]
        results[case] = {"mean": round(mean(found), 4), "accuracies": [round(it, 4) for it in found]}
        print(case, results[case], flush=True)
        path.write_text(json.dumps(results, indent=2) + "\n")


if __name__ == "__main__":
    main()
