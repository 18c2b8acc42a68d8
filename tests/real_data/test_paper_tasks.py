"""The paper's three data sets that are not at hand: their readers and models, on real data in their formats."""

import gzip
import json
import tarfile

import numpy as np
import pytest
import yaml

from apodotiko.engine.records import EvaluationRecord
from apodotiko.tasks.benchmarks.plays import speeches_by_role
from apodotiko_tools.report.run import load_run
from tests.support.command import train
from tests.support.processes import ROOT

DIGIT_WORDS = ["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"]


def write_leaf(folder, users):
    for part, rows in (("train", slice(20, None)), ("test", slice(20))):
        data = {user: {"x": x[rows], "y": y[rows]} for user, (x, y) in users.items()}
        content = {"users": list(data), "num_samples": [len(it["y"]) for it in data.values()], "user_data": data}
        (folder / part).mkdir(parents=True)
        (folder / part / "all_data_0.json").write_text(json.dumps(content))


def femnist(source, folder):
    files = (("train-images-idx3-ubyte.gz", 16), ("train-labels-idx1-ubyte.gz", 8))
    images, labels = (
        np.frombuffer(gzip.decompress((source / "mnist" / name).read_bytes()), np.uint8, offset=at)
        for name, at in files
    )
    writers = np.loadtxt(source / "mnist" / "train-writers.csv", int, skiprows=1)
    rows = {f"f{writer}": np.flatnonzero(writers == writer) for writer in np.unique(writers)[:2]}
    write_leaf(
        folder / "femnist",
        {user: ((1 - images.reshape(-1, 784)[it] / 255).tolist(), labels[it].tolist()) for user, it in rows.items()},
    )


def shakespeare(source, folder):
    roles = list(speeches_by_role((source / "shakespeare" / "plays.txt").read_text()).items())[:2]
    write_leaf(
        folder / "shakespeare",
        {role: ([text[n : n + 80] for n in range(200)], list(text[80:280])) for role, text in roles},
    )


def speech_commands(source, folder):
    root, listed = folder / "speech-commands", []
    with tarfile.open(source / "spoken-digits" / "recordings.tar.gz") as archive:
        for entry in (it for it in archive if it.name.endswith(".wav")):
            digit, speaker, take = entry.name.rpartition("/")[2].removesuffix(".wav").split("_")
            if int(take) < 6:
                name = f"{DIGIT_WORDS[int(digit)]}/{speaker}_nohash_{take}.wav"
                (root / name).parent.mkdir(parents=True, exist_ok=True)
                (root / name).write_bytes(archive.extractfile(entry).read())
                listed += [name] * (take == "0")
    (root / "testing_list.txt").write_text("\n".join(listed))
    (root / "validation_list.txt").write_text("")


@pytest.mark.parametrize(("lay_out", "classes"), [(femnist, 62), (shakespeare, 82), (speech_commands, 35)])
def test_a_short_training_learns(data_dir, tmp_path, lay_out, classes):
    lay_out(data_dir, tmp_path)
    resource = yaml.safe_load((ROOT / "examples" / "paper" / f"{lay_out.__name__.replace('_', '-')}.yaml").read_text())
    resource["spec"] |= {"clientPools": [{"name": "c", "count": 2}], "concurrencyRatio": 1, "stop": {"maxRounds": 2}}
    resource["spec"]["localTraining"]["epochs"] = 1 if lay_out is shakespeare else 2
    assert train("simulate", tmp_path, resource, "--data-dir", tmp_path)["failures"] == 0
    _, first, second = (it.metrics["loss"] for it in load_run(tmp_path / "out").records(EvaluationRecord))
    assert second < first and second < 0.9 * np.log(classes)
