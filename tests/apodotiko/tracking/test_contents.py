"""The names under which figures are exported."""

from apodotiko.engine.records import EvaluationRecord
from apodotiko.engine.state.evaluating import Spread
from apodotiko.tracking import contents
from apodotiko.tracking.tracker import _batches
from tests.support.shown_runs import better_on_validation, finished, play, scenario


def test_a_curves_name_says_its_rows_and_whether_it_is_pooled():
    record = EvaluationRecord(3, 1.0, 0.0, {"loss": 0.3}, True, "validation", {"auc": Spread(0.6, 0.9, 0.7)})
    assert contents.curve_figures(record) == {
        "validation/loss": 0.3,
        "validation/lowest_client/auc": 0.6,
        "validation/highest_client/auc": 0.9,
    }


def test_mlflow_gets_the_published_figures_from_the_test_set():
    state = finished(play(scenario(validates=True), 2, answer=better_on_validation)).state
    assert {it.key: it.value for it in contents.published_points(state)}["published/loss"] == 0.5


def test_many_metrics_do_not_overfill_a_request_to_mlflow():
    record = EvaluationRecord(1, 1.0, 0.0, {f"recall.{n}": 0.5 for n in range(254)})
    assert [(len(points), done) for points, done in _batches([record] * 5, 0)] == [(768, 3), (512, 5)]
