"""What `apodotiko init --from-flower` reads from a project."""

import pytest

from apodotiko.errors import InputError
from apodotiko.resources.loader import load_plan
from apodotiko_tools.authoring.flower_server import ServerSource
from apodotiko_tools.authoring.from_flower import write_flower_task

SERVER = """
import numpy as np
from flwr.app import ArrayRecord as Record
from .task import build, prepare
WIDTH = 4

@app.main()
def main(grid, ctx):
    depth = ctx.run_config["depth"]
    tracker = start_tracker()
    model = build(depth, WIDTH)
    print(model)
    prepare(model)
    model.scale = np.ones(1)
    tracker.watch(model)
    strategy = Private(FedAvg())
    config = {"nodes": len(grid.get_node_ids())}
    result = strategy.start(grid, Record(model.arrays()), train_config=config, evaluate_config=None, evaluate_fn=test)
"""
COMPONENTS = '[tool.flwr.app.components]\nclientapp = "pkg.client:app"\nserverapp = "pkg.server:app"\n'


def project(folder, toml=COMPONENTS, client="", server=SERVER):
    (folder / "pkg").mkdir()
    for name, text in {"pyproject.toml": toml, "pkg/client.py": client, "pkg/server.py": server}.items():
        (folder / name).write_text(text)
    return folder


def test_only_the_statements_that_lead_to_the_first_arrays_are_copied():
    recipe = ServerSource(SERVER, "pkg.server").recipe("initial_arrays")
    assert recipe.lines == [
        "depth = self.run_config['depth']",
        "model = build(depth, WIDTH)",
        "prepare(model)",
        "model.scale = np.ones(1)",
        "return Record(model.arrays())",
    ]
    own = [f"from pkg.server import {name}" for name in ("WIDTH", "build", "prepare")]
    assert recipe.imports == ["from flwr.app import ArrayRecord as Record", *own, "import numpy as np"]


def test_what_is_not_carried_over_is_said(tmp_path):
    config, strategy, evaluation = write_flower_task(project(tmp_path)).notes
    assert config.startswith("write train_config() yourself")
    assert "Private is not carried over, nor any privacy" in strategy and "evaluate_fn" in evaluation


def test_the_strategys_arguments_and_a_nodes_own_settings_are_named(tmp_path):
    made = "FedAvg(fraction_train=0.5, fraction_evaluate=1.0, min_train_nodes=2, evaluate_metrics_aggr_fn=worst)"
    server = f"def main(grid, context):\n    {made}.start(grid, first())"
    client = """load(context.node_config["partition-id"], context.node_config['dataset-path'])"""
    node, strategy = write_flower_task(project(tmp_path, client=client, server=server)).notes
    assert "reads dataset-path from" in node and "without fraction_train, evaluate_metrics_aggr_fn:" in strategy


def test_a_project_without_a_readable_server_still_gets_its_files_and_its_settings(tmp_path):
    toml = f"""{COMPONENTS}
[project]
name = "MNIST"
readme = "pkg/server.py"
[tool.flwr.app.config]
num-server-rounds = 7
answer = "no"
net.rate = 1e-5
[tool.flwr.federations]
default = "local"
local.options.num-supernodes = 3
"""
    done = write_flower_task(project(tmp_path, toml, "app = ClientApp(client_fn)", "def ("))
    assert "FlowerTask" in done.notes[0] and done.notes[1].startswith("write initial_arrays()")
    plan = load_plan(tmp_path / "apodotiko-task" / "training.yaml")
    spec = plan.training.spec
    assert (spec.task.name, spec.stop.max_rounds, len(plan.clients)) == ("flower-mnist", 7, 3)
    assert spec.task.config == {"num-server-rounds": 7, "answer": "no", "net": {"rate": 1e-5}}
    compile((tmp_path / "apodotiko-task" / "flower_mnist_task.py").read_text(), "the task", "exec")
    with pytest.raises(InputError, match="is not empty; nothing was written"):
        write_flower_task(tmp_path)


@pytest.mark.parametrize(
    ("toml", "said"),
    [
        ("[tool", "is not valid TOML"),
        ("tool = 3", "components.clientapp: is required"),
        (COMPONENTS.replace("pkg.client", "pkg.other"), "has no module pkg.other"),
        (COMPONENTS + "[tool.flwr.app.config]\nday = 2020-01-01", "holds a date"),
    ],
)
def test_a_project_that_cannot_be_read_is_left_as_it_was(tmp_path, toml, said):
    with pytest.raises(InputError, match=said):
        write_flower_task(project(tmp_path, toml))
    assert not (tmp_path / "apodotiko-task").exists()


def test_a_strategy_that_is_not_carried_over_must_be_chosen_before_anything_trains(tmp_path):
    write_flower_task(project(tmp_path))
    with pytest.raises(InputError, match="CHOOSE-ONE"):
        load_plan(tmp_path / "apodotiko-task" / "training.yaml")


def test_fedprox_is_carried_over_with_its_strength(tmp_path):
    write_flower_task(project(tmp_path, server="def main(grid, _):\n    FedProx(proximal_mu=0.3).start(grid, first())"))
    strategy = load_plan(tmp_path / "apodotiko-task" / "training.yaml").training.spec.strategy
    assert (strategy.name, strategy.proximal_mu) == ("fedprox", 0.3)
