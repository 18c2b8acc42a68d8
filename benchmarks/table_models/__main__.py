"""Trains each table from a file that names only the target and the sites. Results that exist are not made again."""

import argparse
import json
import shutil
from pathlib import Path

import numpy as np

import apodotiko
from apodotiko_tools.inference.predictor import Predictor
from benchmarks.table_models.page import RESULTS, read_results, write_page
from benchmarks.table_models.pooled import Scores, pooled_scores, scores_of
from benchmarks.table_models.public import SOURCES, Federation, federation, heart, write_rows

_HEART_SEEDS = (1, 2, 3)


def federated_scores(dealt: Federation, seed: int, folder: Path, **options: str) -> Scores:
    for index, rows in enumerate(dealt.sites):
        write_rows(folder / "data" / f"training-site-{index}" / "rows.csv", rows)
    write_rows(folder / "test.csv", dealt.test)
    spec = {
        "task": {"name": "table", "config": {"target": dealt.target} | options},
        "clientPools": [{"name": "site", "count": len(dealt.sites)}],
        "seed": seed,
    }
    summary = apodotiko.run(spec, folder / "run", data_dir=folder / "data", workers=1, quiet=True)
    predictions = Predictor(folder / "run").predict(folder / "test.csv", print)
    columns = dict(zip(predictions.titles, predictions.columns, strict=True))
    chances = [columns[title] for title in sorted(columns) if title.startswith("probability of ")]
    scores = scores_of(dealt, columns["prediction"], np.array(chances).T if chances else None)
    return scores | {"sites": len(dealt.sites), "round": summary["modelRound"]}


def measure(table: str, split: str, seed: int, dealt: Federation, runs: Path) -> None:
    known = read_results()

    def keep(model: str, scores: Scores) -> None:
        rows = sum(map(len, dealt.sites)) + len(dealt.test)
        result = {"table": table, "model": model, "seed": seed, "rows": rows}
        line = json.dumps(result | {name: round(value, 4) for name, value in scores.items()})
        with RESULTS.open("a") as file:
            print(line, file=file)
        print(line, flush=True)

    if (table, split, seed) not in known:
        folder = runs / f"{table}-{split}-{seed}"
        shutil.rmtree(folder, ignore_errors=True)  # It may be from other code.
        keep(split, federated_scores(dealt, seed, folder))
    if (table, "boosting", seed) not in known:
        for model, scores in pooled_scores(dealt, seed):
            keep(model, scores)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-dir", type=Path, required=True, help="holds heart/processed.*.data")
    parser.add_argument("--runs", type=Path, default=Path("runs/table-models"), help="for the runs and the wheels")
    parser.add_argument("tables", nargs="*", default=["heart", "heart-scaled", *SOURCES])
    options = parser.parse_args()
    for table in options.tables:
        if table in SOURCES:
            for split in ("even", "natural"):
                measure(table, split, 1, federation(table, split, options.runs / "wheels"), options.runs)
        elif table in ("heart", "heart-scaled"):
            for seed in _HEART_SEEDS:
                measure(table, "natural", seed, heart(options.data_dir / "heart", table != "heart"), options.runs)
        else:
            parser.error(f"{table} is none of heart, heart-scaled, {', '.join(SOURCES)}")
    write_page()


if __name__ == "__main__":
    main()
