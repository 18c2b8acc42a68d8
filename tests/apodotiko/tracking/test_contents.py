"""The names under which figures are exported."""

from apodotiko.engine.records import EvaluationRecord, RoundRecord
from apodotiko.engine.state.evaluating import Spread
from apodotiko.tracking import contents
from apodotiko.tracking.tracker import _batches
from tests.support.shown_runs import better_on_validation, finished, play, scenario


def test_a_curves_name_says_its_rows_and_no_curve_is_one_clients():
    record = EvaluationRecord(3, 1.0, 0.0, {"loss": 0.3}, True, "validation", {"auc": Spread(0.6, 0.9, 0.7)})
    assert contents.curve_figures(record) == {"validation/loss": 0.3}


def test_mlflow_gets_no_cell_that_an_option_or_a_failure_quotes():
    state = play(scenario(), 1).state
    quoting = {"map": {"outcome": {"mrs quill": "yes"}}, "dictionary": {"missingValues": ["mrs quill"]}}
    task = state.spec.task.model_copy(update={"name": "table", "config": {"target": "outcome"} | quoting})
    state.spec, state.phase, state.message = state.spec.model_copy(update={"task": task}), "Failed", "a: mrs quill"
    assert contents.parameters(state)["task.config.target"] == "outcome"
    assert "quill" not in str(contents.parameters(state) | contents.tags(state))


def test_mlflow_gets_no_count_of_samples_since_a_round_may_be_one_clients():
    (record,) = play(scenario(), 1).said(RoundRecord)
    assert {it.key for it in contents.points(record)} == {"round/updates", "round/mean_staleness", "round/seconds"}


def test_mlflow_gets_the_published_figures_from_the_test_set():
    state = finished(play(scenario(validates=True), 2, answer=better_on_validation)).state
    assert {it.key: it.value for it in contents.published_points(state)}["published/loss"] == 0.5


def test_many_metrics_do_not_overfill_a_request_to_mlflow():
    record = EvaluationRecord(1, 1.0, 0.0, {f"recall.{n}": 0.5 for n in range(254)})
    assert [(len(points), done) for points, done in _batches([record] * 5, 0)] == [(768, 3), (512, 5)]
