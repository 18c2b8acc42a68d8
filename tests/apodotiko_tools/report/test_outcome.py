"""What the report says a run has come to."""

from types import SimpleNamespace

import pytest

from apodotiko.actions.compare import Compared, Estimate
from apodotiko.engine.events import Reopened
from apodotiko.engine.records import ComparisonRecord, EvaluationRecord, WarningRecord
from apodotiko.engine.state.evaluating import Spread
from apodotiko_tools.local.options import RunOptions
from apodotiko_tools.local.progress import Progress
from apodotiko_tools.report import writing
from apodotiko_tools.report.comparison import compare_runs
from tests.support.shown_runs import better_on_validation, finished, play, scenario, stored


@pytest.fixture
def reported(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "render_page", lambda *_: "")
    return lambda run: writing.write_report({"fedavg": [stored(run)]}, tmp_path / "report.html")


def stopped(run):
    return "it was stopped after 1 round, or is still running"


def paused(run):
    run.configure(suspend=True)
    return "it was paused after 1 round"


def failed(run):
    run.state.phase, run.state.message = "Failed", "the disk is full"
    return "it failed after 1 round: the disk is full"


@pytest.mark.parametrize("end", [stopped, paused, failed])
def test_an_unfinished_run_says_so_first_and_has_no_result(end, reported):
    why = end(run := play(scenario(), 1))
    value, text = reported(run)
    assert text.splitlines()[0] == f"runs/one is unfinished, and has no result: {why}"
    assert "published" not in text
    assert [(it["best"], it["seconds"], it["unfinished"]) for it in value["rows"]] == [(None, None, 1)]


def test_the_stand_in_counts_of_a_comparison_that_release_0_1_stored_are_not_shown(reported):
    run = finished(play(scenario(), 2))
    figures = {"accuracy": Compared(Estimate(0.9), Estimate(0.7), Estimate(0.2))}
    run.commands.append(ComparisonRecord("a", run.state.best.model.round, figures, 1000, 1000, 2, "", True))
    text = reported(run)[1]
    assert text.count("withheld") == 2
    assert "1,000" not in text


def test_a_run_that_went_on_does_not_show_its_earlier_end(reported):
    run = finished(play(scenario(), 2))
    run.commands.append(ComparisonRecord("a", run.state.best.model.round, {}, 0, 0, 0, "it was away"))
    assert "it was away" in reported(run)[1]
    members = [it.member for it in run.state.clients.values()]
    run.step(Reopened(run.state.spec.changed(stop={"maxRounds": 5}), members))
    value, text = reported(run)
    assert "it was away" not in text
    assert "published" not in text
    assert list(value["unfinished"]) == ["runs/one"]


def test_figures_from_before_the_data_changed_are_left_out_of_the_curve():
    run = play(scenario(rounds=9), 2)
    run.commands.append(WarningRecord("InputsChanged", ""))
    assert [it.round for it in stored(play(run, 1)).curve()] == [3]


def test_the_result_is_from_the_test_set_and_not_from_the_rows_that_chose_the_model(reported):
    run = finished(play(scenario(validates=True), 2, answer=better_on_validation))
    assert compare_runs({"": [stored(run)]})[0].best == 0.5
    assert "loss 0.5000 (test set)\n" in reported(run)[1]
    assert "flatter" not in reported(run)[1]


def test_a_test_set_that_also_chose_is_said_to_flatter(reported):
    assert "flatter" in reported(finished(play(scenario(), 2)))[1]


RECORD = EvaluationRecord(3, 1.0, 0.0, {"loss": 0.3, "recall.0": 1}, True, "validation", {"auc": Spread(0.6, 0.9, 0.7)})


def test_a_progress_line_names_its_rows_and_gives_no_mean_of_what_is_not_pooled(tmp_path):
    lines = []
    Progress(SimpleNamespace(state=scenario().state), RunOptions(tmp_path, tmp_path, 1, lines.append)).committed(
        [RECORD]
    )
    assert lines[0].startswith("round    3  auc 0.6000 to 0.9000 by client  loss 0.3000  (validation set)  1 s")
