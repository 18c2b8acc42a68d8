"""The best model is best on the same clients, a target holds for all of them, and nobody is left out in silence."""

import pytest

from apodotiko.engine.events import Refused, Waiting
from apodotiko.engine.records import EvaluationRecord, WarningRecord
from apodotiko.engine.state import Obstacle
from apodotiko.engine.strategy import Round
from apodotiko.store import layout
from tests.support.answers import answered, measured
from tests.support.scenario import Scenario

FEDERATED = {"evaluation": {"mode": "federated", "clients": 3, "samples": 30}}
AWAY = None


def fleet(size):
    return [f"c{number}" for number in range(size)]


def evaluate(run, accuracy):
    """Answers until no evaluation is due. Gives the model's round and the client of each."""
    asked = []
    while evaluations := [it for it in run.state.other_invocations.values() if it.action == "evaluate"]:
        assert len(evaluations) <= max(run.spec.evaluation.clients, run.spec.clients_per_round)
        assert layout.model(evaluations[0].model.id) in run.engine.live_keys()
        asked.append((evaluations[0].model.round, evaluations[0].client))
        value = accuracy(*asked[-1])
        answer = measured(evaluations[0].id, samples=10, metrics={"accuracy": value or 0})
        run.step(Refused(evaluations[0].id, "unreachable", "no route") if value is AWAY else answer)
    return asked


def play(run, accuracy, rounds):
    asked = []
    while run.state.rounds < rounds and not run.state.reason:
        run.play_round()
        asked += evaluate(run, accuracy)
    return asked


def warnings(run, reason):
    return [it.message for it in run.said(WarningRecord) if it.reason == reason]


@pytest.mark.parametrize(("trained", "published"), [(0.7, 0), (0.8, 1), (0.9, 1)])
def test_a_model_that_is_worse_than_the_start_is_not_published(trained, published):
    run = Scenario(start={"accuracy": 0.8}, stop={"maxRounds": 2})
    play(run, lambda *_: trained, 2)
    assert run.running("publish").model.round == published
    assert len(warnings(run, "NoImprovement")) == (published == 0)


def test_a_start_that_meets_the_target_is_compared_with_one_round():
    run = Scenario(start={"accuracy": 0.8}, stop={"targetAccuracy": 0.5})
    play(run, lambda *_: 0.4, 9)
    assert (run.state.reason, run.state.rounds, run.running("publish").model.round) == ("TargetReached", 1, 0)


def test_a_lucky_panel_ends_nothing_and_the_published_figure_is_that_of_all_clients():
    run = Scenario(
        fleet(30), start={"accuracy": 0}, clientsPerRound=4, stop={"targetAccuracy": 0.7, "maxRounds": 40}, **FEDERATED
    )
    lucky = set(run.state.evaluating.panel)
    asked = play(run, lambda round, client: 1 if client in lucky else 0.5, 40)
    assert (run.state.reason, run.state.best.metrics["accuracy"]) == ("MaxRounds", pytest.approx(0.55))
    assert {client for round, client in asked if round == 3} == lucky
    assert len(asked) < 40 * 3 + 11 * 30, "every model was confirmed"
    assert all(it.is_confirmed == (it.metrics["accuracy"] < 0.6) for it in run.said(EvaluationRecord)[1:])


def test_a_target_counts_once_all_clients_confirm_it():
    run = Scenario(fleet(30), start={"accuracy": 0}, clientsPerRound=4, stop={"targetAccuracy": 0.7}, **FEDERATED)
    asked = play(run, lambda round, client: round / 4, 9)
    assert (run.state.reason, run.running("publish").model.round) == ("TargetReached", 3)
    assert (len(asked), {client for round, client in asked if round == 3}) == (3 * 3 + 30, set(fleet(30)))


def test_a_target_waits_for_a_site_that_is_away():
    run = Scenario("abc", start={"accuracy": 0}, stop={"targetAccuracy": 0.7}, **FEDERATED)
    play(run, lambda round, client: AWAY if client == "c" and round < 4 else 0.9, 9)
    assert (run.state.reason, run.state.rounds) == ("TargetReached", 4)
    assert warnings(run, "TargetUnconfirmed") == ["the target is met, but does not count without c"]


@pytest.mark.parametrize(
    ("second", "best"),
    [
        ({"a": 0.8, "b": 0.8, "c": AWAY}, 1),  # Its mean is higher only because the hard site is away.
        ({"a": AWAY, "b": 0.95, "c": 0.2}, 2),  # Its mean is lower only because an easy site is away.
        ({"a": 1.0, "b": AWAY, "c": AWAY}, 1),  # One site of three does not decide.
    ],
)
def test_models_are_compared_on_the_clients_that_measured_both(second, best):
    run = Scenario("abc", start={"accuracy": 0}, **FEDERATED)
    play(run, lambda round, client: (second if round == 2 else {"a": 0.9, "b": 0.9, "c": 0.1})[client], 2)
    assert run.state.best.model.round == best


def test_the_best_model_is_measured_again_when_a_site_joins():
    run = Scenario("a", start={"accuracy": 1}, **FEDERATED)
    run.configure("abc")
    asked = play(run, lambda round, client: 0.8 if round else float(client == "a"), 1)
    assert (sorted(asked), run.state.best.model.round) == ([(round, it) for round in (0, 1) for it in "abc"], 1)


def test_the_last_model_can_win_although_a_site_never_comes_back():
    run = Scenario("ab", start={"accuracy": 0.1}, stop={"maxRounds": 3, "patienceRounds": 1}, **FEDERATED)
    play(run, lambda round, client: AWAY if client == "b" else round / 10 + 0.1, 3)
    assert (run.state.reason, run.running("publish").model.round) == ("MaxRounds", 3)


@pytest.mark.parametrize(("at_the_end", "published"), [(0.3, (3, 0.8)), (0.85, (1, 0.85))])
def test_the_published_figure_is_measured_with_the_states_that_the_clients_are_left_with(at_the_end, published):
    run = Scenario("ab", start={"accuracy": 0}, local=True, stop={"maxRounds": 3}, **FEDERATED)
    play(run, lambda round, client: 0.8 if round > 1 else 0.9 if run.state.rounds == 1 else at_the_end, 3)
    assert (run.running("publish").model.round, run.state.best.metrics["accuracy"]) == pytest.approx(published)


@pytest.mark.parametrize(("answering", "accuracy"), [("", 0.9), ("a", 0.8)])
def test_a_model_that_met_the_target_is_measured_again_only_if_a_state_has_moved_since(answering, accuracy):
    run = Scenario("ab", start={"accuracy": 0}, local=True, stop={"targetAccuracy": 0.7}, **FEDERATED)
    run.play_round()
    run.answer(answering)
    values = [0.9, 0.9, 0.8, 0.8]
    evaluate(run, lambda *_: values.pop(0))
    assert (run.state.reason, run.running("publish").model.round) == ("TargetReached", 1)
    assert run.state.best.metrics["accuracy"] == pytest.approx(accuracy)


def test_metrics_weigh_what_they_count_and_tallied_ones_come_from_the_evaluator():
    run = Scenario("ab", **FEDERATED)
    run.play_round()
    first, second = run.state.other_invocations
    tallies = {"has_tallies": True, "tallied": ["f1"]}
    run.step(measured(first, samples=10, metrics={"loss": 1, "f1": 0}, counts_per_sample={"loss": 3}, **tallies))
    run.step(measured(second, samples=10, metrics={"loss": 5, "f1": 1}, **tallies))
    merge = run.running("merge")
    assert (merge.client, sorted(run.engine.action_of(merge).tallies.values())) == (None, [first, second])
    assert {layout.tallies(first), layout.tallies(second)} <= run.engine.live_keys()
    run.step(answered(merge, metrics={"f1": 0.9}))
    assert run.state.evaluating.latest.metrics == {"loss": 2, "f1": 0.9}


@pytest.mark.parametrize(
    ("clients", "spec", "threshold"),
    [
        *((size, {}, size) for size in (2, 3, 5, 10)),
        (15, {}, 10),
        (20, {}, 6),
        (200, {"clientsPerRound": 10}, 3),
        (3, {"concurrencyRatio": 0.3}, 1),
    ],
)
def test_a_few_sites_are_all_waited_for_unless_the_ratio_is_set(clients, spec, threshold):
    assert Round(Scenario(fleet(clients), **spec).state).threshold == threshold


def test_a_few_sites_do_not_wait_in_every_round_for_one_that_is_away():
    run = Scenario("abc")
    run.refuse("c", "unreachable")
    run.answer("ab", at=100)
    run.fold()
    run.step(Waiting(run.fit_of("c").id, Obstacle("SiteAway", "it is not connected")))
    run.answer("ab")
    assert run.fold().keys() == {"a", "b"}


def test_the_evaluators_answer_does_not_hide_that_the_clients_are_blocked():
    run = Scenario("a")
    run.play_round()
    run.step(Waiting(run.fit_of("a").id, Obstacle("Unschedulable", "no node has room")))
    evaluate(run, lambda *_: 0.5)
    assert run.state.outage.obstacle.reason == "Unschedulable"


@pytest.mark.parametrize(
    ("clients", "privacy", "figures"),
    [
        (
            4,
            {},
            ["4 updates", "10,000 parameters", "noise of 1.25", "125.0 times", "25.0 times over 25 rounds", "100 up"],
        ),
        (100, {}, None),
        (100, {"maxEpsilon": 1.2}, ["3.5 times over 2 rounds"]),
        (100, {"noise": "client"}, ["noise of 0.5", "10,000 updates"]),
    ],
)
def test_noise_that_drowns_the_signal_is_warned_of_before_the_first_round(clients, privacy, figures):
    spec = {"strategy": {"name": "fedavg"}, "privacy": {"clipNorm": 1, "noiseMultiplier": 5} | privacy}
    said = warnings(Scenario(fleet(clients), parameters=10_000, stop={"maxRounds": 25}, **spec), "NoiseDrownsSignal")
    assert [[it for it in figures if it not in message] for message in said] == ([[]] if figures else [])
