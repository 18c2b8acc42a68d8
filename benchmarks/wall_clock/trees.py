"""100 trees of depth 6 on a million rows by 30 columns: four clients, against XGBoost on the same cores."""

import json
import subprocess
import sys
import time
from contextlib import suppress
from statistics import median

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.csv

from tests.support.command import saved
from tests.support.exact import exact_training
from tests.support.processes import BIN, ROOT

ROWS, COLUMNS, SITES, TREES, PAIRS = 1_000_000, 30, 4, 100, 3
CONFIG = {"target": "y", "model": "trees", "trees": TREES, "testFraction": 0.0, "validationFraction": 0.0}


def write_sites(data, rows):
    draw = np.random.default_rng(0)
    weights = draw.normal(size=COLUMNS) / 3
    for site in range(SITES):
        inputs = draw.normal(size=(rows // SITES, COLUMNS)).round(4)
        scores = inputs @ weights + inputs[:, 0] * inputs[:, 1] + np.sin(2 * inputs[:, 2])
        columns = {f"x{at}": it for at, it in enumerate(inputs.T)} | {
            "y": 1 * (scores > draw.logistic(size=len(scores)))
        }
        (data / f"t-c-{site}").mkdir(parents=True)
        pyarrow.csv.write_csv(pa.table(columns), data / f"t-c-{site}" / "rows.csv")
    return data


def watched(*command):
    """Its seconds, the peak bytes of all its processes, and what it printed."""
    began, peak = time.perf_counter(), 0
    with psutil.Popen(list(map(str, command)), stdout=subprocess.PIPE, cwd=ROOT) as process:
        while process.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, sum(it.memory_info().rss for it in (process, *process.children())))
                process.wait(0.25)
        return time.perf_counter() - began, peak, json.loads(process.stdout.read())


def ours(folder, data, name):
    file = saved(folder, exact_training(CONFIG, SITES))
    seconds, peak, summary = watched(
        BIN / "apodotiko", "run", file, "--out", folder / name, "--data-dir", data, "-o", "json"
    )
    assert summary["phase"] == "Succeeded"
    return seconds, peak, summary["metrics"]["loss"]


def measure(folder, data_dir):
    data, runs = write_sites(folder / "data", ROWS), []
    for turn in range(PAIRS):
        whole, _, theirs = watched(sys.executable, "-m", "benchmarks.wall_clock.pooled_trees", data, TREES)
        runs.append((*ours(folder, data, f"run-{turn}"), whole, theirs["seconds"]))
    seconds, peak, loss, whole, fit = map(median, zip(*runs, strict=True))
    detail = f"{seconds:.1f} s against {whole:.1f} s; the loss is {loss:.4f} against {theirs['loss']:.4f}"
    yield (
        "Trees on a million rows, over XGBoost: from the files to the measured model",
        median(it[0] / it[3] for it in runs),
        4,
        detail,
    )
    yield "The same command, over XGBoost's training alone", median(it[0] / it[4] for it in runs), None, f"{fit:.1f} s"
    quarter, half = (ours(folder, write_sites(folder / f"data-{it}", ROWS // it), f"part-{it}")[1] for it in (4, 2))
    peaks = ", ".join(f"{it / 2**30:.2f}" for it in (quarter, half, peak))
    detail = f"{peaks} GiB for a quarter, half and all of the rows; 1 is linear"
    yield "Memory for each further row, late over early", (peak - half) / 2 / (half - quarter), None, detail
