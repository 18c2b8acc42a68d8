"""The noise that a client adds."""

import io
import math

import numpy as np
import pytest
import safetensors.torch
from scipy import stats

from apodotiko import gaussian
from apodotiko.actions.action import Product
from apodotiko.actions.fit import FitResult
from apodotiko.errors import InputError
from apodotiko.resources.learning import ClientNoise, Privacy
from apodotiko.secure.masked import Terms
from apodotiko.transport.tensors import BUFFERS_KEY, Arrays, Header, Slot
from apodotiko_client.agent.encoding import noised_product, objects_of
from apodotiko_client.agent.noise import noised
from tests.support.requests import request_of


def test_a_change_is_clipped_as_a_whole_and_a_small_one_is_kept():
    change = {"a": np.full(400_000, 3, np.float32), "b": np.full(400_000, 4, np.float32)}
    norm = 5 * math.sqrt(400_000)
    for clip_norm, factor in ((norm / 10, 0.1), (2 * norm, 1)):
        sent = noised(change, ClientNoise(clip_norm, 0.01))
        error = 6 * 0.01 * clip_norm / math.sqrt(400_000)
        assert [it.mean() for it in sent.values()] == pytest.approx([3 * factor, 4 * factor], abs=error)


@pytest.mark.parametrize("value", [0.0, np.nan, np.inf, 1e200, 1e-200])
@pytest.mark.parametrize("clip_norm", [1e-250, 2.0, 1e12])
def test_the_noise_is_normal_whatever_the_change_and_the_norm(value, clip_norm):
    sent = noised({"a": np.full(40_001, value)}, ClientNoise(clip_norm, 3))["a"]
    assert stats.kstest(sent / (3 * clip_norm), "norm").statistic < 0.02
    assert abs(np.corrcoef(sent[:20_000] / clip_norm, sent[20_001:] / clip_norm)[0, 1]) < 0.05


def test_the_noise_comes_from_the_system_alone_and_hides_the_low_bits(monkeypatch):
    privacy, change = ClientNoise(1, 1), {"a": np.full(1000, 1e-3 / 3)}
    assert not np.array_equal(noised(change, privacy)["a"], noised(change, privacy)["a"])
    monkeypatch.setattr(gaussian.os, "urandom", lambda count: np.random.default_rng(1).bytes(count))
    sent = noised(change, privacy)["a"]
    assert np.array_equal(sent, noised(change, privacy)["a"])
    assert not (sent * 2**16 % 1).any()


def update(values, metadata=None, others=(), **fields):
    exact = Arrays(Header([Slot("w", "F32", values.shape)], metadata or {}), lambda slot: values)
    product = Product(FitResult(), dict.fromkeys(["update", *others], exact))
    request = request_of("fit", **fields)
    if request.charge and not others:
        product = noised_product(product, product, request)
    objects_of(product, request)["update"](file := io.BytesIO())
    return safetensors.torch.load(file.getvalue())["w"]


def test_a_tensor_that_would_get_no_noise_stops_the_update():
    privacy = Privacy(clipNorm=1, noiseMultiplier=1, noise="client")
    with pytest.raises(InputError, match="would get no noise"):
        update(np.ones(2, np.float32), {BUFFERS_KEY: '["w"]'}, encoding="deltas", privacy=privacy)


@pytest.mark.parametrize(
    "protection",
    [{"privacy": Privacy(clipNorm=1, noiseMultiplier=1, noise="client")}, {"masking": Terms("key", 3, 10, 8.0)}],
)
def test_no_other_object_leaves_beside_a_protected_one(protection):
    with pytest.raises(InputError, match="more than the update would leave"):
        update(np.ones(2, np.float32), others=["control"], encoding="deltas", **protection)


def test_a_gpus_nan_stays_nan_in_bfloat16():
    assert update(np.array([0x7FFFFFFF], np.uint32).view(np.float32), encoding="bfloat16").isnan().all()
