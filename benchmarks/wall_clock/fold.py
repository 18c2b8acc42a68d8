"""30 updates of the paper's FEMNIST model, validation and the stored result included."""

import itertools
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import torch
from flwr.app import ArrayRecord, MetricRecord, RecordDict
from flwr.serverapp.strategy.strategy_utils import aggregate_arrayrecords
from safetensors.numpy import load_file

from apodotiko.algorithms.plan import FoldPlan
from apodotiko.reductions.interface import Part
from apodotiko.store.folder import FolderStore
from apodotiko.store.s3 import S3Access, S3Store
from apodotiko.tasks.benchmarks.femnist import Femnist
from apodotiko.transport.transfer import Transfer
from apodotiko_aggregator.fold import run_fold
from apodotiko_client.model.weights import arrays_of
from benchmarks.wall_clock import paired
from tests.support.processes import ACCESS_KEY, BUCKET, SECRET_KEY, s3_server

UPDATES = 30
PEAK = """
import json, re, sys
from apodotiko.algorithms.plan import FoldPlan
from apodotiko_aggregator.fold import run_fold
assert not run_fold(FoldPlan.from_json(json.load(sys.stdin)), files=True).error
print(int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1024)
"""
_outputs = itertools.count()


def plan_for(store, count=UPDATES):
    parts, out = [Part(n, store.read_url(str(n % UPDATES)), 100 + n) for n in range(count)], next(_outputs)
    return FoldPlan(parts, store.read_url("0"), store.create_url(f"out/{out}"), store.create_url(f"out/{out}.json"))


def fold(store):
    plan = plan_for(store)
    outcome = run_fold(plan, files=True)
    assert not outcome.error and not outcome.rejected, outcome
    return plan


def download(url):
    with closing(Transfer().open(url)) as stream, open(os.devnull, "wb") as nowhere:  # noqa: PTH123
        stream.save(nowhere.fileno())


def measure(folder, data_dir):
    files, records, shapes = FolderStore(folder), [], Femnist().model().state_dict()
    for number in range(UPDATES):
        tensors = {name: torch.randn(tensor.shape) for name, tensor in shapes.items()}
        with (folder / str(number)).open("wb") as file:
            arrays_of(tensors).write(file)
        records.append(RecordDict({"arrays": ArrayRecord(tensors), "metrics": MetricRecord({"n": 100 + number})}))
    os.sync()  # Or the fold's own fsync would wait for these 750 MiB.
    ratio, detail = paired(lambda: fold(files), lambda: aggregate_arrayrecords(records, "n"), 31)
    yield "Fold from files, over Flower's from memory", ratio, 0.6, detail

    name, model_mib = "7.weight", (folder / "0").stat().st_size / 2**20
    exact = sum((100 + n) * it["arrays"][name].numpy().astype(np.float64) for n, it in enumerate(records))
    exact /= sum(range(100, 100 + UPDATES))
    error = np.abs(load_file(fold(files).model_out_url.removeprefix("file://"))[name] - exact).max()
    yield (
        "Largest error against float64, in float32 epsilons",
        error / np.finfo(np.float32).eps,
        4,
        "on standard normal weights",
    )

    def peaks(store, source):
        for count in (30, 300):
            plan = json.dumps(plan_for(store, count).to_json())
            peak = subprocess.run([sys.executable, "-c", PEAK], input=plan, capture_output=True, text=True, check=True)
            most, detail = round(4 * model_mib + 100), f"the model is {model_mib:.0f} MiB"
            yield f"Peak MiB, {count} updates from {source}", float(peak.stdout), most, detail

    yield from peaks(files, "files")
    with s3_server(folder / "s3") as endpoint, ThreadPoolExecutor(8) as threads:
        s3 = S3Store(f"s3://{BUCKET}", S3Access(endpoint, None, "us-east-1", ACCESS_KEY, SECRET_KEY))
        for number in range(UPDATES):
            s3.write(str(number), files.read(str(number))[0])
        os.sync()
        model = files.read("0")[0]

        def downloads():
            list(threads.map(download, [it.url for it in plan_for(s3).parts]))

        def transfers():
            downloads()
            Transfer().create(lambda url=plan_for(s3).model_out_url: url, lambda file: file.write(model))

        for what, ours in (
            ("Fold from S3, over only downloading", lambda: fold(s3)),
            ("Downloading, then uploading one model, over only downloading", transfers),
        ):
            ratio, detail = paired(ours, downloads, 21)
            yield what, ratio, None, detail
        yield from peaks(s3, "S3")

    def python(*arguments):
        return lambda: subprocess.run([sys.executable, *arguments], capture_output=True, check=False)

    ratio, detail = paired(python("-m", "apodotiko_aggregator"), python("-c", "import numpy"), 15)
    yield "Aggregator's start, over importing numpy", ratio, 3, detail
