"""The baselines' decisions, against their papers' equations. Their arithmetic is in test_trainer and test_fold."""

import numpy as np
import pytest
from sklearn.cluster import DBSCAN
from sklearn.metrics import calinski_harabasz_score

from apodotiko.engine.state.shared import Timing
from apodotiko.engine.strategy import Round
from apodotiko.strategies.clustering import calinski_harabasz, dbscan
from apodotiko.strategies.fedlesscan import FedLesScan, features
from tests.support.scenario import Scenario


@pytest.mark.parametrize(
    ("name", "weights"), [("fedavg", [0.25, 0.75]), ("fedprox", [0.25, 0.75]), ("scaffold", [0.5, 0.5])]
)
def test_synchronous_strategies_wait_for_everyone(name, weights):
    run = Scenario("ab", strategy={"name": name, "proximalMu": 0.5})
    assert run.fit_of("a").work.proximal_mu == (0.5 if name == "fedprox" else 0)
    run.answer("a", samples=100)
    assert run.state.fold is None
    run.answer("b", samples=300)
    assert list(run.fold().values()) == weights


def test_scaffold_hands_a_client_the_control_variate_of_its_last_folded_update():
    run = Scenario("ab", strategy={"name": "scaffold"})
    kept, rejected = run.fit_of("a").id, run.fit_of("b").id
    run.answer("ab")
    run.fold({rejected: "bad"}, at=1)
    run.answer("a")
    assert run.state.fold.updates[0].invocation.control == kept
    assert run.state.clients["b"].control is None


def test_fedbuff_keeps_its_concurrency_and_divides_by_the_buffer():
    run = Scenario("abcdefgh", clientsPerRound=4, concurrencyRatio=0.5, strategy={"name": "fedbuff"})
    slow = run.training[0]
    others = lambda: [name for name in run.training if name != slow and run.fit_of(name).round == run.state.rounds + 1]  # noqa: E731
    fresh = lambda: (others() or [name for name in run.training if name != slow])[0]  # noqa: E731
    for _ in range(3):
        for _ in range(2):
            run.answer([fresh()])
            assert len(run.training) == 4
        run.fold()
    run.answer([slow], samples=999)
    run.answer([fresh()])
    fold = run.state.fold
    # Staleness 3 and 0: (delta / sqrt(4) + delta / sqrt(1)) / 2, whatever the sample counts.
    assert [fold.scale * weight for weight in fold.weights] == pytest.approx([0.25, 0.5])


def test_fedlesscan_closes_at_its_timeout_and_weighs_late_updates_by_round():
    run = Scenario("ab", strategy={"name": "fedlesscan", "roundTimeoutSeconds": 60})
    run.answer("a", at=10)
    run.wake()
    assert (run.state.now, run.fold()) == (60, {"a": 1})
    assert run.state.clients["b"].notes == {"missed": [1], "backOff": 1, "backOffThrough": 2}
    run.answer("b", samples=100)
    run.answer("a", samples=150)
    assert run.fold() == {"b": 0.25, "a": 0.75}
    assert run.state.clients["b"].notes["missed"] == []


def test_fedlesscan_doubles_the_back_off():
    run, back_offs = Scenario("ab", strategy={"name": "fedlesscan"}), []
    for _ in range(3):
        run.refuse("b")
        back_offs.append(run.state.clients["b"].notes["backOff"])
        run.answer("a", at=run.state.now + 60)
        run.fold()
    assert back_offs == [1, 2, 4]


def test_fedlesscan_features():
    run = Scenario("ab", strategy={"name": "fedlesscan"})
    for _ in range(3):
        run.play_round()
    a, b = run.state.clients.values()
    a.fits, a.notes = [Timing(seconds, 1, 0) for seconds in (40, 20, 10)], {"missed": [1, 2]}
    # Time: 10, then 15, then 27.5. Misses in round 4: 0.25, then 0.8 * 0.5 + 0.2 * 0.25, times 1.5 * 40.
    assert np.array(features(Round(run.state), [a, b])) == pytest.approx(np.array([[27.5, 27], [1, 0]]))


@pytest.mark.parametrize(("rounds_done", "expected"), [(0, "gbac"), (3, "gdef")])
def test_fedlesscan_takes_new_clients_then_clusters_from_fast_to_slow(rounds_done, expected):
    run = Scenario("abcdefgh", clientsPerRound=4, strategy={"name": "fedlesscan"}, stop={"maxRounds": 4})
    for _ in range(rounds_done):
        run.play_round()
    clients = list(run.state.clients.values())
    for client, seconds, invocations in zip(
        clients, (1, 1.1, 1.2, 50, 50.1, 50.2, 1, 1), (2, 1, 3, 1, 2, 3, 0, 1), strict=True
    ):
        client.fits, client.invocations, client.notes = [Timing(seconds, 1, 0)], invocations, {}
    clients[-1].notes["backOffThrough"] = 9
    assert "".join(client.name for client in FedLesScan().select(Round(run.state), clients)) == expected


@pytest.mark.parametrize("radius", [0.1, 0.3, 0.6])
def test_clustering_agrees_with_scikit_learn(radius):
    points = np.random.default_rng(1).normal(size=(80, 2))
    labels = dbscan(points, radius)
    assert labels.tolist() == DBSCAN(eps=radius, min_samples=2).fit_predict(points).tolist()
    assert calinski_harabasz(points, labels) == pytest.approx(calinski_harabasz_score(points, labels))


def test_a_third_party_adds_a_strategy_through_an_entry_point():
    assert Scenario(strategy={"name": "first-two", "config": {"places": 3}}).training == ["a", "b", "c"]
