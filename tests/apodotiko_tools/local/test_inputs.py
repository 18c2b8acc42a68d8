"""What counts as a change of a run's data or code, and what does not."""

import os
import shutil
import subprocess
import sys

import pytest
import yaml

from apodotiko.resources.training import TrainingSpec
from apodotiko_tools.local import data_files
from apodotiko_tools.local.inputs import Changes, Fingerprints, Inputs, changes_between
from apodotiko_tools.local.options import RunOptions
from apodotiko_tools.local.task_digest import code_of
from tests.support.resources import training


def write(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)


def inputs(root, data="data", **spec):
    return Inputs(TrainingSpec.model_validate(training(**spec)["spec"]), RunOptions(root / "out", root / data), ())


def changes(root, edit, **spec):
    before = inputs(root, **spec).fingerprints(Fingerprints())
    write(root, edit) if isinstance(edit, dict) else edit()
    return changes_between(before, inputs(root, **spec).fingerprints(before))


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path, {"data/north/rows.csv": "1,yes"})
    return tmp_path


@pytest.mark.parametrize("name", ["north/rows.csv", "north/more.csv", "test/rows.csv", "north.dictionary.yaml"])
def test_an_edited_or_added_file_is_a_change(root, name):
    assert changes(root, {f"data/{name}": "1,non"}).data == [name]


def test_a_removed_file_is_a_change(root):
    assert changes(root, (root / "data/north/rows.csv").unlink).data == ["north/rows.csv"]


@pytest.mark.parametrize(
    ("name", "text", "is_rewritten"),
    [
        ("rows.csv", "1,yes\n2,no", False),
        ("more.csv", "2,no", False),
        ("rows.csv", "2,yes", True),
        ("d.yaml", "", True),
    ],
)
def test_rows_that_are_added_rewrite_nothing(root, name, text, is_rewritten):
    before = inputs(root).fingerprints(Fingerprints())
    write(root, {f"data/north/{name}": text})
    assert inputs(root).rewritten(before, inputs(root).fingerprints(before)) == [f"north/{name}"] * is_rewritten


def test_a_copy_with_new_times_is_no_change(root):
    before = inputs(root).fingerprints(Fingerprints())
    os.utime(shutil.copytree(root / "data", root / "copy") / "north/rows.csv", (1, 1))
    assert changes_between(before, inputs(root, "copy").fingerprints(before)) == Changes()


def test_outputs_beside_the_data_are_no_change(root):
    write(root, {"table.csv": "1", "t.yaml": yaml.safe_dump(training())})
    outputs = ["out/x", "runs/a/run.json", "runs/a/model.safetensors", "report.html", "nohup.out", "data/.DS_Store"]
    edit = dict.fromkeys(outputs, "new") | {"t.yaml": yaml.safe_dump(training(seed=1))}
    assert changes(root, edit, data=".") == Changes()


def test_predictions_beside_the_clients_folders_are_no_change(root):
    assert changes(root, {"data/predictions.csv": "1"}) == Changes()


def test_big_data_is_not_read_and_counts_by_its_time(root, monkeypatch):
    monkeypatch.setattr(data_files, "_MOST_BYTES_READ", 2)
    monkeypatch.setattr(data_files, "_digest", None)
    assert changes(root, {}) == Changes()
    assert changes(root, lambda: os.utime(root / "data/north/rows.csv", (1, 1))).data == ["north/rows.csv"]


def test_a_cache_that_the_run_wrote_is_no_change_but_rows_that_came_meanwhile_are(root):
    before = inputs(root).fingerprints(Fingerprints())
    write(root, {"data/north/cache.pt": "1", "data/north/late.csv": "2"})
    after = inputs(root).with_what_the_run_wrote(before)
    assert changes_between(after, inputs(root).fingerprints(after)).data == ["north/late.csv"]


def test_a_file_that_the_options_name_is_data(root):
    write(root, {"elsewhere/words.txt": "a"})
    assert changes(root, {"elsewhere/words.txt": "b"}, config={"words": "elsewhere/words.txt"}).data == ["words.txt"]


def test_a_file_that_a_worker_has_read_is_data_unless_it_wrote_that_too(root):
    write(root, {"part0.npy": "a", "part1.npy": "a", "own.pt": "a", "out/run.json": ""})
    work = """from apodotiko_client.agent.opened_files import note_opened_files
note_opened_files("out/.opened-files", [])
import wave
open(f"part{0}.npy"), open("own.pt"), open("own.pt", "w"), open("data/north/rows.csv")"""
    before = inputs(root).fingerprints(Fingerprints())
    subprocess.run([sys.executable, "-c", work], check=True)
    after = inputs(root).with_what_the_run_wrote(before)
    write(root, dict.fromkeys(["part0.npy", "part1.npy", "own.pt"], "b"))
    assert changes_between(after, inputs(root).fingerprints(after)).data == ["part0.npy"]
    assert list(after.opened) == ["part0.npy"]


@pytest.mark.parametrize(("name", "changed"), [("SCALE", ["the variable SCALE"]), ("HF_TOKEN", [])])
def test_a_variable_that_the_task_names_is_code(root, monkeypatch, name, changed):
    assert changes(root, lambda: monkeypatch.setenv(name, "2"), config={"variable": name}).code == changed


def test_the_initial_model_may_vanish_but_not_change(root):
    write(root, {"start": "a"})
    assert changes(root, {"start": "b"}, initialModel="start").initial_model
    assert not changes(root, (root / "start").unlink, initialModel="start").initial_model


@pytest.mark.parametrize(
    ("edit", "changed"),
    [
        ({"mine/task.py": "from . import nets\nRATE = 2"}, ["the module mine.task"]),
        ({"mine/nets.py": "import beside\nWIDTH = 2"}, ["the module mine.nets"]),
        ({"beside.py": "DEPTH = 2"}, ["the module beside"]),
        ({"mine/task.py": "# Why.\nfrom . import nets\n\nRATE   = 1"}, []),
        ({"mine/plots.py": "COLOUR = 2"}, []),
    ],
)
def test_an_installed_tasks_code_is_what_it_imports(root, monkeypatch, edit, changed):
    write(root, {"mine/__init__.py": "", "mine/task.py": "from . import nets\nRATE = 1", "mine/plots.py": ""})
    write(root, {"mine/nets.py": "import beside", "beside.py": "", "mine-1.dist-info/METADATA": "Name: mine"})
    write(root, {"mine-1.dist-info/entry_points.txt": "[apodotiko.tasks]\nmine = mine.task:Mine"})
    monkeypatch.syspath_prepend(root)
    assert changes(root, edit, task="mine").code == changed


CELL = """
import dataclasses, enum, functools, numpy, torch, apodotiko
ROWS, LABELS, NAMES = torch.arange(6.0).reshape(2, 3).T, numpy.array([0, 1, 0]), {"age", "sex"}
ROUNDS = 5
Kind = enum.Enum("Kind", "ILL WELL")

@dataclasses.dataclass
class Settings:
    width: int = 4

@functools.partial
def scaled(rows):
    return rows * 2

class Mine(apodotiko.Task):
    settings = Settings()

    @property
    def kind(self):
        return Kind.ILL

    def model(self):
        return super().model() or self.head

    def train_data(self, client):
        return [(scaled(ROWS), LABELS, name) for name in NAMES]

task = Mine()
torch.manual_seed(0)
task.head = torch.nn.Linear(2, 2)
"""


def digest(cell, name="cell-1"):
    exec(compile(cell, name, "exec"), space := {"__name__": "__main__"})
    return code_of(space["task"]).digests


@pytest.mark.parametrize(
    ("old", "new"), [("ROUNDS = 5", "\n\n# More.\nROUNDS = 9"), ("task = Mine()", "task = Mine(); task.seed = 3")]
)
def test_a_task_object_is_the_same_in_another_cell(old, new):
    assert digest(CELL) == digest(CELL.replace(old, new), "cell-2")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("6.0", "1.0, 7.0"),
        ("[0, 1, 0]", "[0, 1, 1]"),
        ('"sex"', '"bmi"'),
        ("int = 4", "int = 8"),
        ("rows * 2", "rows + 2"),
        ("Kind.ILL", "Kind.WELL"),
        ("seed(0)", "seed(1)"),
    ],
)
def test_a_task_object_changes_with_all_that_it_reaches(old, new):
    assert digest(CELL) != digest(CELL.replace(old, new))
