"""What earlier releases stored still opens, whole."""

import json
import shutil
from dataclasses import replace

import pytest

import apodotiko
from apodotiko.driver.formats import CHECKPOINT_VERSION, read_checkpoint, read_entries
from apodotiko.driver.journal import replay
from apodotiko.engine.records import EvaluationRecord, RoundRecord
from apodotiko.store.folder import FolderStore
from apodotiko_tools.report.comparison import grouped
from apodotiko_tools.report.run import load_run
from tests.support.command import apodotiko as command
from tests.support.fleets import JournalledFleet
from tests.support.own_data import write_wines
from tests.support.processes import ROOT
from tests.support.promise import assert_promise_kept

pytestmark = pytest.mark.usefixtures("warm_starts")


@pytest.fixture(params=range(1, CHECKPOINT_VERSION + 1))
def stored(request, tmp_path):
    return shutil.copytree(
        ROOT / "tests" / "fixtures" / f"format-{request.param}", tmp_path / f"format-{request.param}"
    )


def to_the_last_bit_but_one(record):
    """Earlier releases multiplied a merged metric by its samples, and divided again."""
    is_measured = isinstance(record, EvaluationRecord)
    return replace(record, metrics=pytest.approx(record.metrics, rel=1e-15, abs=0)) if is_measured else record


def test_an_interrupted_run_goes_on(stored, tmp_path):
    write_wines(tmp_path / "data", ["wines-site-0", "wines-site-1", "cellar"])
    before = load_run(stored / "interrupted")
    assert before.checkpoint.segment > 0 and before.checkpoint.state.phase == "Running"
    summary = apodotiko.run(stored / "training.yaml", stored / "interrupted", data_dir=tmp_path / "data", workers=1)
    assert (summary["rounds"], summary["failures"]) == (16, 0) and summary["metrics"]["accuracy"] > 0.9
    assert load_run(stored / "interrupted").entries[: len(before.entries)] == before.entries
    state, records = assert_promise_kept(FolderStore(stored / "interrupted" / "store"), replays=False)
    if stored.name != "format-1":
        replayed_state, replayed = replay(state.spec, load_run(stored / "interrupted").entries)
        for client in (*state.clients.values(), *replayed_state.clients.values()):
            client.losses = client.losses[:4]  # Earlier releases did not keep the first fit's, which comes last.
        assert replayed_state == state
        assert replayed == [to_the_last_bit_but_one(it) for it in records]


def test_a_finished_run_keeps_its_summary_records_and_model(stored, tmp_path):
    summary = json.loads((stored / "finished" / "summary.json").read_text())
    assert apodotiko.simulate(stored / "training.yaml", stored / "finished").items() >= summary.items()
    assert len(load_run(stored / "finished").records(RoundRecord)) == 16
    _, rows = write_wines(tmp_path, ["other", "odd-rows"])
    task, model = apodotiko.load(stored / "finished" / "model.safetensors")
    guesses = task.predict_file(model, tmp_path / "odd-rows" / "wines.csv")
    assert sum(guess == row[-1].lower() for guess, row in zip(guesses, rows[1::2], strict=True)) > 0.9 * len(guesses)


@pytest.mark.parametrize("name", ["run.json", "store/checkpoint.json", "store/records/000000000.json"])
def test_a_newer_or_damaged_file_is_refused_and_left_alone(stored, name):
    path = stored / "finished" / name
    newer = json.dumps(json.loads(path.read_text()) | {"format_version": 99})
    for content, message in (
        (newer, "has format version 99, and this release knows"),
        (newer[:20], "is damaged"),
    ):
        path.write_text(content)
        assert (
            message
            in command("simulate", stored / "training.yaml", "--out", stored / "finished", "--csv", code=2).stderr
        )
        assert path.read_text() == content


def test_a_newer_model_is_refused(stored):
    path = stored / "finished" / "model.safetensors"
    path.write_bytes(path.read_bytes().replace(b'formatVersion":"1"', b'formatVersion":"9"'))
    with pytest.raises(apodotiko.ApodotikoError, match="has format version 9"):
        apodotiko.load(path)


def test_a_simulation_that_format_2_paused_ends_as_that_release_ended_it(tmp_path):
    stored = shutil.copytree(ROOT / "tests" / "fixtures" / "format-2", tmp_path / "stored")
    write_wines(tmp_path / "data", ["wines-site-0", "wines-site-1", "cellar"])
    summary = apodotiko.simulate(stored / "training.yaml", stored / "paused", data_dir=tmp_path / "data", workers=1)
    ended = json.loads((stored / "finished" / "summary.json").read_text())
    figures = ("rounds", "invocations", "coldStarts", "seconds", "cost")
    assert [summary[it] for it in figures] == pytest.approx([ended[it] for it in figures])


@pytest.mark.parametrize("version", range(2, CHECKPOINT_VERSION + 1))
def test_a_fleets_snapshot_and_log_open_whole(tmp_path, version):
    store = FolderStore(
        shutil.copytree(ROOT / "tests" / "fixtures" / f"format-{version}" / "fleet", tmp_path / "fleet")
    )
    checkpoint, _ = read_checkpoint(store)
    assert len(checkpoint.fleet_files) > 1 and len(checkpoint.state.clients) == 200
    assert replay(checkpoint.state.spec, read_entries(store, checkpoint))[0].clients == checkpoint.state.clients
    fleet = JournalledFleet(store, 200, clientsPerRound=20)
    fleet.play_round()
    assert fleet.state.rounds == checkpoint.state.rounds + 1


def test_simulations_of_two_formats_are_reported_as_one_setting():
    runs = [load_run(ROOT / "tests" / "fixtures" / f"format-{version}" / "finished") for version in (2, 3)]
    assert list(grouped(runs)) == ["scaffold"]
