"""Odd models and every strategy, under the operator. Standing clients spare each its own cold starts."""

from apodotiko.store import layout
from tests.support.odd_models import CONFIGS, assert_trained_correctly, odd_spec
from tests.support.resources import flclient, training

STANDING = {"clients": 0, "clientSelector": {}}


def test_odd_models(space, tmp_path):
    space.apply(*(flclient(name) for name in "abc"))
    for name in CONFIGS:
        space.apply(training(name, **STANDING, **odd_spec(name)))
        state, _ = space.finish(name)
        space.store(name).download(layout.PUBLISHED_MODEL, tmp_path / name)
        assert_trained_correctly(name, tmp_path / name, state.best.metrics)
        assert state.totals.failures == 0


def test_every_baseline_and_a_rejected_update(space):
    space.apply(*(flclient(name) for name in "ab"))
    for name in ("fedprox", "scaffold", "fedlesscan", "adaptive"):
        space.apply(training(name, **STANDING, strategy={"name": name}, stop={"targetAccuracy": 0.9, "maxRounds": 20}))
        assert space.finish(name)[0].reason == "TargetReached"

    space.apply(training(**STANDING, task="troubled", config={"trouble": {"0": "nan"}}, concurrencyRatio=1))
    assert space.finish()[0].best.metrics["accuracy"] > 0.8
    assert space.status()["lastFailure"].startswith("a: its update was rejected")
    assert any(it["reason"] == "UpdateRejected" for it in space.all("events"))
