"""Robust and private folds, rounded updates, and the privacy budget."""

import numpy as np
import pytest
import torch
from opacus.accountants import PRVAccountant

from apodotiko.algorithms.plan import FoldPlan, Guard
from apodotiko.engine.budget import epsilon, spent_epsilon
from apodotiko.reductions.interface import Part
from apodotiko.resources.learning import Privacy
from apodotiko_aggregator.fold import run_fold
from apodotiko_client.agent.encoding import as_int8
from tests.support.folding import Folding
from tests.support.scenario import Scenario


@pytest.mark.parametrize(
    ("guard", "expected"),
    [
        (Guard("median"), [3, 0]),
        (Guard("trimmedMean", trim_fraction=0.2), [(1 + 3 + 6) / 3, 4 / 3]),
        # The norms are 1, 5, 10, 8 and 1000. The second bound is their median, 8.
        (Guard("clip", 5), [(1 + 3 + 3 + 5 - 5) / 5, (4 + 4) / 5]),
        (Guard("clip"), [(1 + 3 + 4.8 + 8 - 8) / 5, (4 + 6.4) / 5]),
    ],
)
def test_robust_folds_by_hand(tmp_path, guard, expected):
    changes = [[1, 0], [3, 4], [6, 8], [8, 0], [-1000, 0], [np.nan, 0]]
    folding = Folding(tmp_path, {"a": [10], "b": [20]})
    result = folding.fold([{"a": [a], "b": [b]} for a, b in changes], encoding="deltas", guard=guard)
    assert [result["a"].item() - 10, result["b"].item() - 20] == pytest.approx(expected, abs=1e-5)
    assert list(folding.outcome.rejected) == [5]


@pytest.mark.parametrize(("clients", "share"), [("abcd", 0.25), ("aabc", 0.5)])
def test_the_servers_noise_covers_the_largest_share_of_one_client_and_is_never_the_same(tmp_path, clients, share):
    folding, updates = Folding(tmp_path, {"w": np.zeros(100_000)}), [{"w": np.zeros(100_000)}] * 4
    options = {"encoding": "deltas", "guard": Guard("clip", 2, noise_multiplier=3), "clients": clients}
    first = folding.fold(updates, **options)["w"]
    second = folding.fold(updates, **options)["w"] - first
    assert (first.std(), second.std()) == pytest.approx((3 * 2 * share,) * 2, rel=0.02)
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.03


def test_the_servers_noise_comes_from_the_system_alone_and_hides_the_low_bits(tmp_path, monkeypatch):
    monkeypatch.setattr("apodotiko.gaussian.os.urandom", lambda count: np.random.default_rng(1).bytes(count))
    options = {"encoding": "deltas", "guard": Guard("clip", 1, noise_multiplier=1)}
    folded = []
    for folder in (tmp_path / "first", tmp_path / "second"):
        folder.mkdir()
        folded.append(Folding(folder, {"w": np.zeros(1000)}).fold([{"w": np.full(1000, 1e-3 / 3)}], **options)["w"])
    assert np.array_equal(*folded)
    assert not (folded[0] * 2**16 % 1).any()


def test_a_second_try_at_a_fold_stores_no_second_draw(tmp_path):
    folding, model = Folding(tmp_path, {"w": np.zeros(10)}), tmp_path / "model"
    urls = (it.as_uri() for it in (folding.model, model, tmp_path / "outcome"))
    plan = FoldPlan([Part(1, folding.model.as_uri())], *urls, encoding="deltas", guard=Guard("clip", 1, 0, 1))
    assert not run_fold(plan, files=True).error
    first = model.read_bytes()
    assert run_fold(plan, files=True).error
    assert model.read_bytes() == first


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("noise", "releases"), [(1.0, 1), (5.0, 30), (20.0, 200)])
def test_epsilon_agrees_with_a_second_accountant(noise, releases):
    second = PRVAccountant()
    second.history = [(noise, 1.0, releases)]
    assert epsilon(Privacy(clipNorm=1, noiseMultiplier=noise), releases) == pytest.approx(
        second.get_epsilon(1e-5), abs=0.02
    )


@pytest.mark.parametrize("noise", ["server", "client"])
def test_the_budget_stops_the_training_before_it_is_passed_and_sample_counts_buy_no_weight(noise):
    privacy = Privacy(clipNorm=1, noiseMultiplier=5, maxEpsilon=1.5, noise=noise)
    assert epsilon(privacy, 3) < 1.5 < epsilon(privacy, 4)
    run = Scenario("ab", concurrencyRatio=1, privacy=privacy.manifest())
    while run.training:
        run.answer("a", samples=10**6)
        run.answer("b", samples=1)
        assert run.fold() == {"a": 0.5, "b": 0.5}
    assert (run.state.reason, run.state.rounds, spent_epsilon(run.state)) == ("PrivacyBudget", 3, epsilon(privacy, 3))


def test_a_client_that_leaves_and_returns_keeps_what_it_has_spent():
    run = Scenario("ab", privacy={"clipNorm": 1, "noiseMultiplier": 5, "noise": "client"})
    run.configure("b")
    run.configure("ab")
    run.play_round()
    assert run.state.releases == {"a": 2, "b": 2}


@pytest.mark.parametrize(("encoding", "error"), [("deltas", 1e-6), ("bfloat16", 2**-8), ("int8", 1 / 254)])
def test_changes_rebuild_the_mean_of_whole_models_even_from_an_older_round(tmp_path, encoding, error):
    torch.manual_seed(1)
    bases, changes = torch.randn(2, 1000), 2 * torch.rand(2, 1000) - 1
    folding = Folding(tmp_path, {"w": bases[0]})
    sent = [({"w": it.bfloat16() if encoding == "bfloat16" else it}, {}) for it in changes]
    if encoding == "int8":
        sent = [({"w": torch.tensor(it["w"])}, scales) for it, scales in (as_int8({"w": it}) for it in changes.numpy())]
    urls = [folding.model.as_uri(), folding.save({"w": bases[1]}).as_uri()]
    result = folding.fold([folding.save(*it) for it in sent], [3, 1], encoding=encoding, base_urls=urls, bases=[0, 1])
    assert (result["w"] - torch.tensor([0.75, 0.25]) @ (bases + changes)).abs().max() <= error


def test_a_change_with_nan_in_its_buffers_is_left_out_with_the_model_that_it_started_from(tmp_path):
    folding = Folding(tmp_path, {"w": [1], "variance": [1]}, '["variance"]')
    urls = [folding.model.as_uri(), folding.save({"w": [100], "variance": [1]}).as_uri()]
    updates = [{"w": [2], "variance": [5]}, {"w": [2], "variance": [np.nan]}]
    result = folding.fold(updates, encoding="deltas", base_urls=urls, bases=[0, 1])
    assert (result["w"].item(), result["variance"].item(), list(folding.outcome.rejected)) == (3, 5, [1])
