"""The published figures come from samples that chose nothing."""

import pytest

from apodotiko.engine.events import Refused, Reopened
from apodotiko.engine.figures import chosen_on, published_figures
from apodotiko.engine.records import FiguresRecord
from apodotiko.resources.fleet import Member
from tests.support.answers import answered, measured
from tests.support.scenario import Scenario

TESTED = {"loss": 7.0, "accuracy": 0.25}


class Choosing(Scenario):
    """`losses` and `accuracies` are those on the clients' validation sets, by round. The evaluator has none."""

    def __init__(self, losses, accuracies=None, central=False, clients="ab", **spec):
        traits = {"chooses_on_validation": True, "has_central_test": central}
        start = {"loss": losses[0], "accuracy": 0} if losses and not central else None
        super().__init__(clients, start=start, traits=traits, **{"stop": {"maxRounds": 3}} | spec)
        self.losses, self.accuracies, self.tested = losses, accuracies, []

    def evaluate(self):
        while asked := [it for it in self.state.other_invocations.values() if it.action == "evaluate"]:
            id, round, client = asked[0].id, asked[0].model.round, asked[0].client
            if self.engine.action_of(asked[0]).split == "test":
                self.tested.append((round, client))
                self.step(measured(id, samples=20, metrics=TESTED))
            elif client and self.losses:
                accuracy = self.accuracies[round] if self.accuracies else round / 10
                self.step(measured(id, samples=10, metrics={"loss": self.losses[round], "accuracy": accuracy}))
            else:
                self.step(measured(id))

    def play(self):
        self.evaluate()
        while not self.state.reason:
            self.play_round()
            self.evaluate()
        return self

    @property
    def published_round(self):
        return self.running("publish").model.round


def test_the_validation_loss_chooses_and_only_the_chosen_model_is_tested():
    run = Choosing([9, 3, 1, 2]).play()
    assert (run.published_round, run.tested) == (2, [(2, "a"), (2, "b")])
    assert published_figures(run.state).metrics == TESTED
    assert [it.metrics for it in run.said(FiguresRecord)] == [TESTED]
    assert chosen_on(run.state) == "validation"


def test_the_clients_validate_for_a_central_test_set():
    run = Choosing([9, 3, 1, 2], central=True).play()
    assert (run.published_round, run.tested) == (2, [(2, None)])


def test_a_target_is_met_on_the_validation_set():
    run = Choosing([9, 3, 1, 2], stop={"targetAccuracy": 0.15}).play()
    assert run.state.message == "accuracy 0.2 reached the target of 0.15 on the validation set"
    assert published_figures(run.state).metrics == TESTED


def test_the_loss_breaks_a_tie():
    stop = {"maxRounds": 3, "metric": {"name": "accuracy", "goal": "maximize"}}
    assert Choosing([9, 3, 1, 2], [0, 0.8, 0.8, 0.8], stop=stop).play().published_round == 2


def test_the_loss_stands_in_for_a_metric_that_has_no_value():
    run = Choosing([9], clients="a", stop={"maxRounds": 3, "metric": {"name": "auc", "goal": "maximize"}})
    for loss in 3, 1, 2:
        run.play_round()
        run.step(measured(run.running("evaluate").id, samples=10, metrics={"loss": loss}, not_finite=["auc"]))
    assert run.play().published_round == 2


def test_without_validation_figures_the_last_model_is_published():
    run = Choosing(None, stop={"maxRounds": 3, "patienceRounds": 1}).play()
    assert (run.published_round, chosen_on(run.state)) == (3, None)
    assert published_figures(run.state).metrics == TESTED


@pytest.mark.parametrize(("trained", "published"), [(1.1, 1), (2.0, 0)])
def test_on_a_few_samples_the_starting_model_has_to_be_clearly_better(trained, published):
    assert Choosing([1, trained, 3, 3]).play().published_round == published


def test_a_spent_budget_has_only_the_panel_test():
    spec = {"stop": {"maxCostUsd": 1}, "evaluation": {"clients": 2, "samples": 0}}
    run = Choosing([9], clients="abcdef", price=1.0, requireEveryClient=False, **spec)
    run.wake()
    run.evaluate()
    assert (run.state.reason, len(run.tested)) == ("MaxCost", 2)


def test_a_run_that_is_extended_is_tested_again():
    run = Choosing([9, 3, 1, 2, 0.5]).play()
    run.step(answered(run.running("publish")))
    run.step(Reopened(run.spec.changed(stop={"maxRounds": 4}), [Member("a"), Member("b")]))
    assert published_figures(run.state) is None
    assert published_figures(run.play().state).model.round == 4


def test_nothing_is_published_while_the_test_has_to_be_tried_again():
    run = Choosing([9, 3], clients="a", stop={"maxRounds": 1})
    run.play_round(loss=3)
    run.step(Refused(run.running("evaluate").id, "error", "boom"))
    assert not run.state.other_invocations
    run.wake()
    assert run.play().published_round == 1


@pytest.mark.parametrize(
    ("reported", "stop", "expected"),
    [
        (True, {}, (1, "validation")),
        (True, {"targetAccuracy": 1}, (2, "test")),
        (False, {}, (2, "test")),
    ],
)
def test_a_validation_loss_beside_the_test_figures_chooses_unless_the_file_names_a_metric(reported, stop, expected):
    run = Scenario(stop={"maxRounds": 2} | stop)
    for round in 1, 2:
        run.play_round(accuracy=round / 10, **{"validation_loss": round} if reported else {})
    assert (run.running("publish").model.round, chosen_on(run.state)) == expected
