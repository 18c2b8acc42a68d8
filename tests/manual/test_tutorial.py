"""A new user's first hour: installs outside the checkout, the tutorial word for word, and the docs' Python."""

import csv
import json
import shutil
import subprocess
import sys

import pytest
import yaml

from apodotiko import __version__
from tests.support.command import apodotiko, saved
from tests.support.manual import blocks
from tests.support.own_data import write_digit_photos, write_wines
from tests.support.processes import ROOT
from tests.support.projects import new_environment, shell
from tests.support.resources import training


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A git repository of the working tree's package, and the wheel that is built from it."""
    folder = tmp_path_factory.mktemp("source")
    for name in ("apodotiko", "apodotiko_tools", "operator", "client-image", "aggregator-image"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    commit = "git init -q && git add . && git -c user.name=test -c user.email=test@example.com commit -qm source"
    shell(f"{commit} && {sys.executable} -m hatchling build -t wheel", folder, None)
    return folder


def test_from_a_wheel_the_tutorial_works_word_for_word(source, tmp_path):
    environment = new_environment(tmp_path / "venv")
    shell(f"pip install --no-deps {source}/dist/*.whl", tmp_path, environment)
    steps = [block for block in blocks("sh", "tutorial.md") if not block.startswith("# needs a cluster")]
    printed = shell("\n".join(steps), tmp_path, environment).stdout
    assert "ok      Task" in printed and "Succeeded: accuracy" in printed and "1 passed" in printed
    (prediction,) = blocks("python", "tutorial.md")
    (tmp_path / "tumours" / "predict.py").write_text(prediction)
    assert float(shell("python predict.py", tmp_path / "tumours", environment).stdout) >= 0.95
    assert "is not empty; nothing was written" in shell("apodotiko init tumours", tmp_path, environment, code=2).stderr


def test_from_a_git_url_the_demo_needs_no_other_file(source, tmp_path):
    environment = new_environment(tmp_path / "venv")
    shell(f"pip install --no-deps git+file://{source} && apodotiko demo", tmp_path, environment)
    assert json.loads((tmp_path / "runs" / "demo" / "summary.json").read_text())["metrics"]["accuracy"] >= 0.95
    assert (tmp_path / "runs" / "demo" / "model.safetensors").exists()


def test_a_missing_extra_is_named_with_its_install_command(source, tmp_path):
    environment = new_environment(tmp_path / "venv", without=["torch", "kubernetes"])
    shell(f"pip install --no-deps {source}/dist/*.whl", tmp_path, environment)
    assert shell("apodotiko --version", tmp_path, environment).stdout == f"apodotiko {__version__}\n"
    assert "is valid" in shell(f"apodotiko validate {ROOT}/examples/mnist.yaml", tmp_path, environment).stdout
    for command, code, extra in (("demo", 2, "train"), ("doctor", 1, "operator")):
        (line,) = shell(f"apodotiko {command}", tmp_path, environment, code).stderr.splitlines()
        assert line.endswith(f"pip install '.[{extra}]'")
    completion = "_APODOTIKO_COMPLETE=complete_bash COMP_WORDS='apodotiko sim' COMP_CWORD=1 apodotiko"
    assert shell(completion, tmp_path, environment).stdout.split() == ["simulate"]


def python(code, folder):
    done = subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_task_from_a_notebook_runs_and_simulates(tmp_path):
    cell = "\n".join(blocks("python", "tasks.md"))
    notebook = f"import asyncio\nasync def cell(): exec({cell!r}, globals())\nasyncio.run(cell())"
    assert [float(line) > 0.9 for line in python(notebook, tmp_path).split()] == [True, True]


def test_the_docs_strategy_runs():
    from apodotiko.engine.machine import Engine
    from tests.support.scenario import Scenario

    exec(blocks("python", "strategies.md")[0], names := {})
    run = Scenario("abcd")
    run.engine = Engine(run.state, names["FirstHalf"]())
    run.answer("a")
    assert run.state.fold is None
    run.answer("b")
    assert run.fold() == {"a": 0.5, "b": 0.5}


@pytest.mark.usefixtures("warm_starts")
def test_tables_and_photos_train_with_no_code_and_predict_as_the_docs_show(tmp_path):
    table, photos = (yaml.safe_load(block) for block in blocks("yaml", "own-data.md"))
    names, rows = write_wines(tmp_path / "data", [f"wines-site-{n}" for n in range(3)])
    write_digit_photos(tmp_path / "data", [f"photos-site-{n}" for n in range(2)])
    photos["spec"]["task"]["config"] = {"model": "test_resnet", "pretrained": False, "imageSize": 32}
    saved(tmp_path, table, name="wines.yaml"), saved(tmp_path, photos, name="photos.yaml")
    done = [apodotiko(*block.split()[1:], "--workers", 1, cwd=tmp_path) for block in blocks("sh", "own-data.md")]
    assert "warning: missing values: alcohol 2" in done[0].stderr

    with (tmp_path / "new-wines.csv").open("w", encoding="utf-8") as file:
        csv.writer(file).writerows(row[:-1] for row in [names, rows[1], rows[100], rows[-1]])
    shutil.copy(min((tmp_path / "data" / "photos-site-0" / "two").glob("*.png")), tmp_path / "new-photo.png")
    assert python("\n".join(blocks("python", "own-data.md")), tmp_path).splitlines() == ["['A', 'B', 'C']", "two"]


@pytest.mark.usefixtures("warm_starts")
def test_check_names_what_would_fail_on_a_cluster(tmp_path):
    small = {"resources": {"memory": "100Mi"}}
    spec = {"config": {"trouble": {"0": "raise"}}, "aggregator": {"memory": "64Mi"}, "store": {"url": "s3://bucket"}}
    resource = training(
        clients=50, template=small, task="troubled", stop={"metric": {"name": "f1", "goal": "maximize"}}, **spec
    )
    findings = json.loads(apodotiko("check", saved(tmp_path, resource), "-o", "json", code=1).stdout)
    failed = {it["check"]: it["message"] for it in findings if it["result"] == "failed"}
    assert failed.keys() == {"Image", "Store", "Task", "MetricMissing", "Aggregator", "Memory"}
    assert failed["Task"] == "t-c-0: ValueError: the scanner's export has no column 'age'"
    assert [it["check"] for it in findings if "in train_data" in it["message"]] == ["Traceback"]
