"""Models as people really write them. tests/cluster has the third driver."""

import pytest
from safetensors import safe_open

from apodotiko.store import layout
from apodotiko.store.folder import FolderStore
from tests.support.command import train
from tests.support.odd_models import CONFIGS, assert_trained_correctly, odd_spec
from tests.support.promise import assert_promise_kept
from tests.support.resources import training

pytestmark = pytest.mark.usefixtures("warm_starts")


@pytest.mark.parametrize("verb", ["run", "simulate"])
@pytest.mark.parametrize("name", CONFIGS)
def test_an_odd_model_trains_correctly(tmp_path, verb, name):
    summary = train(verb, tmp_path, training(**odd_spec(name)))
    assert summary["failures"] == 0
    assert_trained_correctly(name, tmp_path / "out" / "model.safetensors", summary["metrics"])
    state, _ = assert_promise_kept(FolderStore(tmp_path / "out" / "store"))
    with safe_open(tmp_path / "out" / "store" / layout.model(state.model.id), "pt") as travelling:
        assert not {"frozen.weight", "second.weight"} & set(travelling.keys())
