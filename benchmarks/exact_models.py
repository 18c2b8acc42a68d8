"""Trees against XGBoost on the nine public tables, and ridge Cox on the breast cancer data. It writes their results."""

import argparse
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import xgboost

import apodotiko
from apodotiko.tasks.splitting import TRAIN, VALIDATION, sides
from apodotiko.tasks.table.files import read_folder
from apodotiko.tasks.table.options import TableOptions
from apodotiko.tasks.table.split import row_keys
from apodotiko_tools.inference.predictor import Predictor
from benchmarks.results import RESULTS
from benchmarks.table_models.__main__ import federated_scores
from benchmarks.table_models.pooled import scores_of
from benchmarks.table_models.public import SOURCES, federation
from tests.support.exact import exact_training, write_sites

SEED, RIDGES = 1, (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)


def sides_of(folder, sites, target):
    """Of the sites' rows, one site after the other, as the training split them."""
    agreement, options = apodotiko.load(folder / "run" / "model.safetensors")[0].agreement, TableOptions(target=target)
    sheets = (read_folder(folder / "data" / f"training-site-{at}", options) for at in range(sites))
    keys = np.concatenate([row_keys(it, agreement, options) for it in sheets])
    return sides(keys, agreement["split"]["seed"], options.test_fraction, options.validation_fraction), agreement


def xgboost_scores(dealt, folder, bins=256):
    """With our defaults for its settings, our columns in our order, and our training and validation rows."""
    found, agreement = sides_of(folder, len(dealt.sites), dealt.target)
    rows = pd.DataFrame([*(row for site in dealt.sites for row in site), *dealt.test]).replace(["NA", "?"], np.nan)
    inputs, targets = rows.rename(columns=str.lower)[[it["name"] for it in agreement["features"]]], rows[dealt.target]
    inputs = inputs.astype({it["name"]: "category" if "categories" in it else float for it in agreement["features"]})
    ours, labels = TableOptions(target="y"), None if dealt.metric == "r2" else sorted(set(targets))
    targets = targets.map(labels.index) if labels else targets.astype(float)
    settings = {"eta": ours.learning_rate, "max_depth": ours.depth, "min_child_weight": ours.min_count, "max_bin": bins}
    if labels and len(labels) == 2:
        settings |= {"objective": "binary:logistic", "min_child_weight": 1}
    elif labels:
        settings |= {"objective": "multi:softprob", "num_class": len(labels), "min_child_weight": ours.min_count / 2}
    parts = np.flatnonzero(found == TRAIN), np.flatnonzero(found == VALIDATION), np.arange(len(found), len(rows))
    train, validation, test = (
        xgboost.DMatrix(inputs.iloc[it], targets.iloc[it], enable_categorical=True) for it in parts
    )
    stopping = [xgboost.callback.EarlyStopping(rounds=ours.patience, save_best=True)]
    model = xgboost.train(
        settings, train, ours.trees, evals=[(validation, "v")], callbacks=stopping, verbose_eval=False
    )
    answers = model.predict(test)
    if not labels:
        return scores_of(dealt, list(answers), None)
    chances = np.column_stack([1 - answers, answers]) if len(labels) == 2 else answers
    return scores_of(dealt, [labels[it] for it in chances.argmax(axis=1)], chances)


def trees(runs):
    for table, source in SOURCES.items():
        row = {"table": table, "metric": source.metric}
        for split in ("even", "natural"):
            dealt, folder = federation(table, split, runs / "wheels"), runs / f"{table}-{split}"
            shutil.rmtree(folder, ignore_errors=True)
            ours = federated_scores(dealt, SEED, folder, model="trees")[source.metric]
            row[split] = [round(ours, 4), round(xgboost_scores(dealt, folder)[source.metric], 4)]
        # How far chance in the bins alone moves XGBoost itself.
        others = [xgboost_scores(dealt, folder, bins)[source.metric] for bins in range(251, 257)]
        row["withOtherBins"] = [round(min(others), 4), round(max(others), 4)]
        print(row, flush=True)
        yield row


def survival(data_dir, runs):
    """The ridge is chosen by leaving one region out at a time, so the test rows choose nothing."""
    rows, folder = pd.read_csv(data_dir / "breast-cancer" / "survival.csv"), runs / "breast-cancer"
    shutil.rmtree(folder, ignore_errors=True)
    train, test = (rows[rows.split == it].drop(columns="split") for it in ("train", "test"))
    data = write_sites(folder / "data", [it.drop(columns="region") for _, it in train.groupby("region")])
    test.to_csv(folder / "test.csv", index=False)
    for ridge in RIDGES:
        config = {"target": "E", "time": "T", "model": "cox", "ridge": ridge, "leaveOneSiteOut": True}
        apodotiko.run(exact_training(config, 6), out := folder / f"ridge-{ridge}", data_dir=data, quiet=True)
        sites = [it for it in json.loads((out / "findings.json").read_text())["leftOut"] if "value" in it]
        left_out = np.average([it["value"] for it in sites], weights=[it["rows"] for it in sites])
        tested = Predictor(out).evaluate(folder / "test.csv", print)[1]["concordance"]
        print(
            row := {
                "ridge": ridge,
                "sites": len(sites),
                "leftOut": round(float(left_out), 4),
                "test": round(tested, 4),
            },
            flush=True,
        )
        yield row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-dir", type=Path, required=True, help="holds breast-cancer/survival.csv")
    parser.add_argument("--runs", type=Path, default=Path("runs/exact-models"), help="for the runs and the wheels")
    options = parser.parse_args()
    results = {"survival": list(survival(options.data_dir, options.runs)), "trees": list(trees(options.runs))}
    (RESULTS / "exact_models.json").write_text(json.dumps(results, indent=1) + "\n")
