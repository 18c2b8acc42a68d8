"""The engine under secure aggregation, where clients measure the models."""

from apodotiko.actions.merge import MergeResult
from apodotiko.engine.events import Answered, Refused, Resumed
from apodotiko.engine.records import ComparisonRecord, WarningRecord
from tests.support.answers import measured
from tests.support.scenario import Scenario


class Masked(Scenario):
    """The starting model has no figures, and the first trained one is being measured."""

    def __init__(self, clients="abcd", evaluation=None, **spec):
        usual = {"clientSelector": {}, "strategy": {"name": "fedavg"}, "secureAggregation": {"minClients": 3}}
        super().__init__(clients, evaluation={"mode": "federated"} | (evaluation or {}), **usual | spec)
        while self.asked:
            self.evaluate(empty=clients)
        self.play_round()

    @property
    def asked(self):
        return [it for it in self.state.other_invocations.values() if it.action == "evaluate"]

    @property
    def group(self):
        return self.engine.action_of(self.running("merge")).masked

    @property
    def warnings(self):
        return "\n".join(it.message for it in self.said(WarningRecord))

    def evaluate(self, empty="", away="", failing=""):
        for it in self.asked:
            if it.client in away or it.client in failing:
                self.step(Refused(it.id, "unreachable" if it.client in away else "error", "boom"))
            else:
                self.step(measured(it.id, is_masked=it.client not in empty))

    def merge(self, accuracy=None, **fields):
        metrics = {} if accuracy is None else {"accuracy": accuracy}
        self.step(Answered(self.running("merge").id, MergeResult(metrics=metrics, samples=50, **fields)))

    def measure(self, accuracy, **clients):
        self.evaluate(**clients)
        self.merge(accuracy)


def test_the_merges_figures_choose_the_best_model_and_meet_a_target():
    scenario = Masked(stop={"targetAccuracy": 0.9})
    for accuracy in (0.8, 0.7):
        scenario.measure(accuracy)
        scenario.play_round()
    best = scenario.state.best
    assert (best.model.round, best.metrics, best.samples, best.by_client) == (1, {"accuracy": 0.8}, 50, {})
    scenario.measure(0.95)
    assert scenario.state.reason == "TargetReached"


def test_all_clients_measure_each_model_in_groups_that_are_all_large_enough():
    scenario = Masked([f"c{at}" for at in range(33)], {"clients": 2}, clientsPerRound=3, requireEveryClient=False)
    while scenario.asked:
        scenario.evaluate()
    first, merge = scenario.group, scenario.running("merge")
    scenario.merge(0.1)
    assert (len(first), len(scenario.group), len({*first, *scenario.group})) == (30, 3, 33)
    assert list(scenario.engine.action_of(scenario.running("merge")).tallies.values()) == [merge.id]
    scenario.merge(0.8)
    assert (scenario.state.best.metrics, len(scenario.state.best.clients)) == ({"accuracy": 0.8}, 33)


def test_too_few_clients_with_samples_give_no_figures_and_the_last_model_is_published():
    scenario = Masked(stop={"maxRounds": 1})
    scenario.evaluate(empty="a", failing="b")
    assert "figures are absent: spec.secureAggregation.minClients is 3, and only 2 measured any" in scenario.warnings
    assert (scenario.running("publish").model.round, scenario.state.best.metrics) == (1, {})


def test_a_spoiled_group_says_why_and_does_not_unseat_the_best():
    scenario = Masked()
    scenario.measure(0.8)
    scenario.play_round()
    scenario.evaluate()
    scenario.merge(left_out=dict.fromkeys(scenario.group, "a site has failed"))
    assert "figures are absent: a site has failed" in scenario.warnings
    assert scenario.state.best.model.round == 1


def test_too_few_answers_wait_for_those_that_are_away_and_nobody_measures_twice():
    scenario = Masked()
    scenario.evaluate(away="cd")
    assert not scenario.state.other_invocations
    scenario.wake()
    assert sorted(it.client for it in scenario.asked) == ["c", "d"]
    scenario.measure(0.8)
    assert scenario.state.best.is_confirmed


def test_the_same_group_waits_for_a_helper_that_is_away_until_the_outage_timeout():
    scenario = Masked(stop={"maxRounds": 1}, outageTimeoutSeconds=30)
    scenario.evaluate()
    group = scenario.group
    while scenario.state.phase == "Running":
        assert scenario.group == group
        scenario.merge(helper_away="the helper cannot be reached")
        assert scenario.state.outage.obstacle.reason == "HelperUnavailable"
        scenario.wake()
    assert scenario.state.reason == "OutageTimeout"


def test_no_model_is_measured_again_by_other_clients():
    scenario = Masked()
    scenario.measure(0.8, away="d")
    scenario.play_round()
    scenario.measure(0.7)
    assert (scenario.state.best.model.round, scenario.asked) == (2, [])


def test_an_answer_without_a_mask_does_not_count():
    scenario = Masked()
    scenario.step(measured(scenario.asked[0].id, samples=10, metrics={"accuracy": 0.1}))
    scenario.measure(0.8)
    assert scenario.state.best.metrics == {"accuracy": 0.8}
    assert "its evaluation came without a mask" in scenario.warnings


def test_an_evaluation_that_was_stored_without_masks_starts_again():
    scenario = Masked()
    stored, before = scenario.state.evaluating.current, {it.id for it in scenario.asked}
    stored.is_masked, stored.sums = False, {"loss": (1.0, 1.0)}
    scenario.step(Resumed())
    assert before.isdisjoint(it.id for it in scenario.asked)
    scenario.measure(0.8)
    assert scenario.state.best.metrics == {"accuracy": 0.8}


def test_no_client_is_asked_to_compare():
    scenario = Masked(evaluation={"compareAlone": True}, stop={"maxRounds": 1})
    scenario.measure(0.8)
    assert ["no mask can hide" in it.message for it in scenario.said(ComparisonRecord)] == [True] * 4
    assert scenario.running("publish")
