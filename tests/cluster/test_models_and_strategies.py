"""Odd models and every strategy, under the operator. Standing clients spare each its own cold starts."""

import pytest

from apodotiko.engine.budget import epsilon
from apodotiko.store import layout
from tests.cluster.resources import TASKS, training
from tests.support.odd_models import CONFIGS, assert_trained_correctly, odd_spec
from tests.support.own_data import write_wines
from tests.support.resources import flclient

STANDING = {"clients": 0, "clientSelector": {}}


@pytest.mark.full
def test_odd_models(space, tmp_path):
    space.apply(*(flclient(name, **TASKS) for name in "abc"))
    for name in CONFIGS:
        space.apply(training(name, **STANDING, **odd_spec(name)))
        state, _ = space.finish(name)
        space.store(name).download(layout.PUBLISHED_MODEL, tmp_path / name)
        assert_trained_correctly(name, tmp_path / name, state.best.metrics)
        assert state.totals.failures == 0


@pytest.mark.full
def test_every_baseline_and_a_rejected_update(space):
    space.apply(*(flclient(name, **TASKS) for name in "ab"))
    for name in ("fedprox", "scaffold", "fedlesscan", "fedcompass", "fadas", "adaptive"):
        space.apply(training(name, **STANDING, strategy={"name": name}, stop={"targetAccuracy": 0.9, "maxRounds": 20}))
        assert space.finish(name)[0].reason == "TargetReached"

    troubled = {"task": "troubled", "config": {"trouble": {"0": "nan"}}, "requireEveryClient": False}
    space.apply(training(**STANDING, **troubled, concurrencyRatio=1))
    assert space.finish()[0].best.metrics["accuracy"] > 0.8
    assert space.status()["lastFailure"].startswith("a: its update was rejected")
    assert any(it["reason"] == "UpdateRejected" for it in space.all("events"))


@pytest.mark.full
def test_tables_with_privacy_show_epsilon_in_status_and_metrics(platform, space):
    write_wines(space.claim("wines"), ["t-c-0", "t-c-1"])
    template = {
        "volumes": [{"name": "data", "persistentVolumeClaim": {"claimName": "wines"}}],
        "volumeMounts": [{"name": "data", "mountPath": "/data", "readOnly": True}],
    }
    privacy = {"clipNorm": 1, "noiseMultiplier": 5, "maxEpsilon": 1.2}
    spec = {"task": "table", "config": {"target": "cultivar"}, "privacy": privacy, "stop": {"maxRounds": 99}}
    space.apply(training(clients=2, template=template, **spec))
    state, _ = space.finish()
    assert (state.reason, state.rounds) == ("PrivacyBudget", 2)
    assert (spent := space.status()["epsilon"]) == epsilon(state.spec.privacy, 2)
    assert f'apodotiko_training_epsilon{{namespace="{space.name}",training="t"}} {spent}' in platform.metrics()
    assert "missing values: alcohol" in space.kubectl("apodotiko", "status", "t").stdout


@pytest.mark.full
def test_pods_train_on_a_budget_for_each_person(space):
    space.apply(training(clients=2, privacy={"epsilon": 8}, aggregator={"mode": "function"}, stop={"maxRounds": 20}))
    state, _ = space.finish()
    status = space.status()
    print(f"in pods: {status['metrics']} at epsilon {status['epsilon']:.3f} in {status['seconds']} s")
    assert (state.rounds, state.totals.failures) == (20, 0)
    assert 7 < status["epsilon"] <= 8
    assert status["metrics"]["accuracy"] > 0.3
