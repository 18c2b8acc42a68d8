"""The API server refuses what `apodotiko validate` refuses."""

import json

import pytest

from apodotiko.resources.loader import load_resources
from apodotiko.resources.training import FederatedTraining, TrainingSpec
from tests.cluster.resources import INSTANT, instant
from tests.support.processes import ROOT
from tests.support.resources import INVALID

FILES = sorted(
    [*ROOT.glob("examples/*.yaml"), *ROOT.glob("examples/paper/*.yaml"), *ROOT.glob("benchmarks/workloads/*")]
)


def test_invalid_resources_are_refused(space):
    for body, message in INVALID:
        done = space.kubectl("apply", "--dry-run=server", "-f", "-", input=json.dumps(body), check=False)
        assert done.returncode != 0, message
        assert "is invalid" in done.stderr or "unknown field" in done.stderr, done.stderr
        assert "evaluating rule" not in done.stderr


def test_the_server_fills_in_the_same_defaults(space):
    for path in FILES:
        stored = json.loads(space.kubectl("apply", "--dry-run=server", "-o", "json", "-f", path).stdout)
        assert FederatedTraining.model_validate(stored).spec == load_resources(path)[0].spec, path
        assert stored["spec"]["maxStaleness"] == 5
    assert "A round closes once" in space.kubectl("explain", "ft.spec.concurrencyRatio").stdout


CHANGES = {
    "task": {"config": {"nested": {"depth": 2}}},
    "strategy": {"name": "fedavg"},
    "serverStep": {"name": "adam"},
    "seed": 7,
    "updateEncoding": "int8",
    "robustness": {"method": "median"},
    "privacy": {"clipNorm": 1, "noiseMultiplier": 1},
    "secureAggregation": {"minClients": 2},
    "continueFrom": "t/0",
    "initialModel": "s3://models/m",
    "store": {"url": "s3://other"},
}


def test_fields_that_cannot_change_are_refused(space, tmp_path):
    space.apply(instant(suspend=True, config={"nested": {"depth": 1}}))
    assert set(CHANGES) == set(TrainingSpec.immutable)
    for field, value in CHANGES.items():
        refused = space.patch("t", check=False, **{field: value})
        assert f"spec.{field}: Invalid value" in refused.stderr and "cannot change" in refused.stderr
    space.patch("t", stop={"maxRounds": 9}, clientsPerRound=1, localTraining={"learningRate": 0.0001})

    space.await_phase(phase="Suspended")
    (tmp_path / "got.yaml").write_text(space.kubectl("get", "ft,flc", "-o", "yaml", "--show-managed-fields").stdout)
    assert load_resources(tmp_path / "got.yaml")[0].spec.stop.max_rounds == 9


@pytest.mark.parametrize("name", [".".join(["9" * 63] * 3 + ["x" * 61]), "1.a"])
def test_the_longest_and_oddest_names_train(space, name):
    space.apply(
        instant(
            name,
            clientPools=[{"name": "p" * 63, "count": 2, "template": INSTANT}],
            stop={"maxRounds": 1},
        )
    )
    assert space.await_phase(name)["invocations"] == 2
