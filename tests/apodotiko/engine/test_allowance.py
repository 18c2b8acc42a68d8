"""A training never asks a holder of data for more than spec.privacy.epsilon, and asks for all of it."""

from collections import Counter, defaultdict

import pytest

from apodotiko.accountant import epsilon_spent, used_share
from apodotiko.counts import Counts, Inquiry, PrivateTraining
from apodotiko.engine import budget
from apodotiko.engine.commands import Invoke
from apodotiko.engine.events import Configured, Refused
from apodotiko.engine.machine import Engine
from apodotiko.engine.records import WarningRecord
from apodotiko.engine.state import State
from apodotiko.plugins import strategy_class
from apodotiko.resources.training import TrainingSpec
from tests.support.answers import answered, fitted
from tests.support.resources import training
from tests.support.scenario import Scenario

QUESTION = Inquiry({"what": "ages"}, 0.2)


class Private(Scenario):
    def __init__(self, clients="abc", is_central=False, **spec):
        usual = {"privacy": {"epsilon": 8}, "stop": {"maxRounds": 20}, "localTraining": {}}
        self.spec = TrainingSpec.model_validate(training(**usual | spec)["spec"])
        self.state, self.commands, self.price, self.rates = State(self.spec), [], 0.0, []
        self.engine = Engine(self.state, strategy_class(self.spec.strategy.name)())
        self.traits = {"has_central_test": is_central, "private": PrivateTraining(1, 0.5, 5)}
        self.configure(clients)

    def go_on(self, accuracy=0.8, deviation=1.0):
        """Answers the oldest thing that is open."""
        state = self.state
        if state.fold:
            self.rates.append(state.fold.server_step.learning_rate)
            return self.fold()
        if not (state.other_invocations or state.fits):
            return self.wake()
        it = next(iter((state.other_invocations or state.fits).values()))
        if it.is_fit:
            return self.step(fitted(it.id, 1, 1, 1.0))
        if it.action == "initialize" and not state.preparing.surveys:
            return self.step(answered(it, needs="surveys", inquiry=QUESTION))
        totals = {"accuracy": [100 * accuracy, 100 * (1 - accuracy)], "loss": [10, 90]}
        return self.step(answered(it, traits=self.traits, counts=Counts(totals=totals, deviation=deviation)))

    def until(self, condition, **figures):
        for _ in range(5000):
            if condition():
                return self
            self.go_on(**figures)
        raise AssertionError("it never came to that")

    def finished(self, **figures):
        return self.until(lambda: self.state.phase != "Running", **figures)

    def asked(self):
        releases = defaultdict(Counter)
        for it in (command.invocation for command in self.said(Invoke)):
            assert (it.noise is not None) == (it.action in ("survey", "fit", "evaluate"))
            if it.noise:
                releases[it.client][it.noise] += 1
        return releases

    def shares(self):
        return {holder: used_share(it, 8, 1e-5) for holder, it in self.asked().items()}


@pytest.mark.parametrize("is_central", [False, True])
@pytest.mark.parametrize("target", [None, 0.99])
def test_the_whole_budget_is_used_and_the_last_model_is_published(is_central, target):
    run = Private(is_central=is_central, stop={"maxRounds": 20, "targetAccuracy": target}).finished()
    assert (run.state.phase, run.state.reason, run.state.best.model.round) == ("Succeeded", "MaxRounds", 20)
    assert set(run.shares()) == {*"abc", *[None] * is_central}
    assert all(0.9999 < it <= 1 for it in run.shares().values())
    most = max(epsilon_spent(it, 1e-5) for it in run.asked().values())
    assert budget.spent_epsilon(run.state) == pytest.approx(most) and 7.8 < most <= 8
    assert run.state.best.metrics == pytest.approx({"accuracy": 0.8, "loss": 0.4})
    assert run.rates == pytest.approx([0.5 * (20 - done) / 20 for done in range(20)])


@pytest.mark.parametrize("strategy", ["apodotiko", "adaptive", "fedbuff", "fedcompass", "fedlesscan", "fadas"])
def test_no_strategy_passes_the_budget_in_a_fleet_that_is_sampled(strategy):
    run = Private([f"c{it}" for it in range(24)], strategy={"name": strategy}, clientsPerRound=8).finished()
    assert run.state.phase == "Succeeded" and run.state.best.metrics and run.state.rounds >= 15
    assert 0.5 < max(run.shares().values()) <= 1


def test_a_failed_fit_stays_charged_and_more_rounds_do_not_stretch_the_budget():
    run = Private()
    run.until(lambda: run.state.rounds == 3)
    run.refuse("a")
    run.configure(stop={"maxRounds": 500})
    assert run.finished().state.reason == "PrivacyBudget" and run.state.best.metrics
    assert all(0.9999 < it <= 1 for it in run.shares().values())


def test_a_declined_request_costs_nothing():
    run = Private()
    run.until(lambda: run.state.rounds == 3)
    run.refuse("a", "declined")
    assert run.finished().state.releases["a"] <= 20 and run.state.reason == "MaxRounds"
    assert run.asked()["a"].total() == 1 + run.state.releases["a"] + 1 + 1


def test_a_pause_keeps_the_surveys_that_were_paid_for():
    run = Private()
    run.until(lambda: len(run.state.preparing.surveys) == 2)
    run.configure(suspend=True)
    run.configure(suspend=False)
    assert [it.client for it in run.state.other_invocations.values()] == list({*"abc"} - {*run.state.preparing.surveys})
    assert max(run.finished().shares().values()) <= 1


def test_surveys_that_keep_failing_end_the_training_at_half_the_budget():
    run = Private("a")
    while run.state.phase == "Running":
        surveys = [it for it in run.state.other_invocations.values() if it.action == "survey"]
        run.step(Refused(surveys[0].id, "timeout", "slow")) if surveys else run.go_on()
    assert run.state.reason == "PrivacyBudget" and run.shares()["a"] <= 0.5


@pytest.mark.parametrize(("deviation", "reason"), [(0.1, "TargetReached"), (5, "MaxRounds")])
def test_a_target_must_be_met_by_more_than_the_noise(deviation, reason):
    run = Private(stop={"maxRounds": 20, "targetAccuracy": 0.78}).finished(deviation=deviation)
    assert run.state.reason == reason


def test_counts_that_are_mostly_noise_give_no_figure():
    run = Private().finished(deviation=50)
    assert run.state.best.metrics == {} and "there are no figures" in run.said(WarningRecord)[-1].message


def test_fields_that_have_no_effect_are_named():
    run = Private(localTraining={"epochs": 3, "learningRate": 0.1}).finished()
    assert "spec.localTraining.epochs, spec.localTraining.learningRate" in run.said(WarningRecord)[0].message


@pytest.mark.parametrize("is_central", [False, True])
def test_a_pause_in_the_last_evaluation_loses_no_figure(is_central):
    run = Private(is_central=is_central)
    run.until(lambda: (it := run.state.evaluating.current) and (is_central or len(it.clients) == 2))
    run.configure(suspend=True)
    run.configure(suspend=False)
    assert run.finished().state.best.metrics and len(run.state.best.clients) == 3 * (not is_central)


def test_a_pause_repeats_no_evaluation_for_a_target():
    run = Private(is_central=True, stop={"maxRounds": 20, "targetAccuracy": 0.99})
    run.until(lambda: run.state.rounds == 7 and not run.state.evaluating.current)
    run.configure(suspend=True)
    run.configure(suspend=False)
    assert run.finished().state.best.metrics and run.shares()[None] <= 1


def test_a_first_model_that_is_made_anew_does_not_reprice_the_fits():
    run = Private(stop={"maxRounds": 4})
    run.until(lambda: run.state.fits)
    members = [it.member for it in run.state.clients.values()]
    run.step(Configured(run.spec.changed(stop={"maxRounds": 50}), members, has_new_inputs=True))
    assert max(run.finished().shares().values()) <= 1


def test_a_site_that_stays_away_does_not_hold_up_the_end_of_the_others_budget():
    run = Private()
    run.until(lambda: run.state.rounds == 3)
    run.refuse("b")
    run.refuse("c")
    while run.state.phase == "Running":
        asked = [it for it in run.engine.unsettled() if it.client == "a" and it.deadline]
        run.step(Refused(asked[0].id, "declined", "policy.hours")) if asked else run.go_on()
    assert (run.state.phase, run.state.reason) == ("Succeeded", "PrivacyBudget") and run.state.best.metrics


def test_a_store_that_is_away_costs_no_fit():
    run = Private()
    run.until(lambda: run.state.fits)
    run.refuse("a", "store")
    assert run.state.releases["a"] == 0


def test_the_model_is_published_although_no_site_can_pay_for_its_figures():
    run = Private()
    run.until(lambda: run.state.evaluating.current)
    for it in list(run.state.other_invocations.values()):
        run.step(Refused(it.id, "declined", "policy.privacy.totalEpsilon: this would bring epsilon above the limit"))
    assert (run.finished().state.phase, run.state.best.metrics) == ("Succeeded", {})
