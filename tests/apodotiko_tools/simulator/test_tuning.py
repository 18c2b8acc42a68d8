"""`compare --tune`, on real runs of a few clients."""

import asyncio
import json
import math
import shutil

import pytest

from apodotiko.errors import InputError
from apodotiko.resources.loader import load_plan
from apodotiko.strategies import adaptive
from apodotiko_tools.local.options import RunOptions
from apodotiko_tools.report.run import load_run, load_runs
from apodotiko_tools.simulator import comparing, tuning
from apodotiko_tools.simulator.comparing import compare_tuned
from apodotiko_tools.simulator.profile import load_profile
from apodotiko_tools.simulator.racing import Trial
from apodotiko_tools.simulator.simulation import simulate
from benchmarks import strategies, strategy_tables, tables
from tests.support.command import saved
from tests.support.resources import PRIVACY, training

pytestmark = pytest.mark.usefixtures("warm_starts")

LOCAL = {"epochs": 1, "batchSize": 64, "learningRate": 0.006}


def plan_in(folder, **spec):
    usual = {"localTraining": LOCAL, "stop": {"targetAccuracy": 0.7}, "strategy": {"globalRate": 0.009}}
    return load_plan(saved(folder, training(clients=2, **usual | spec)))


def tuned(folder, names=("fadas", "adaptive"), seeds=1, say=lambda line: None, **spec):
    options = RunOptions(folder / "out", folder, 1, say)
    return asyncio.run(compare_tuned(plan_in(folder, **spec), names, seeds, options, load_profile("paper"), "time"))


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tuning")
    return folder, tuned(folder)


def spec_of(run):
    return run.checkpoint.state.spec


def test_a_rival_gets_its_best_rate_and_then_its_best_setting_on_another_seed_and_ours_gets_neither(compared):
    folder, result = compared
    trials = load_runs([folder / "out" / "tuning"])
    fedavg = {spec_of(it).seed: it.measures() for it in load_runs([folder / "out" / "limits"])}
    assert {(spec_of(it).seed, spec_of(it).strategy.name) for it in trials} == {(100, "fadas")}
    tried = {(spec_of(it).local_training.learning_rate, spec_of(it).strategy.global_rate): it for it in trials}
    seconds = {key: it.measures().seconds if it.measures().reached else 1e9 for key, it in tried.items()}
    paused = [it for it in trials if it.checkpoint.state.phase == "Running"]
    rate = min((0.006, 0.002, 0.018), key=lambda it: seconds[it, 0.009])
    step = min((0.009, 0.003, 0.027), key=lambda it: seconds[rate, it])
    assert len(trials) == 5 and len(set(seconds.values())) > 1
    assert result.settings == {"fadas": {"localTraining.learningRate": rate, "strategy.globalRate": step}}
    assert paused, "no trial stopped once it was behind"
    assert all(it.curve()[-1].seconds > 2 / 3 * seconds[rate, step] for it in paused), "a trial had no time to start"

    (rival,), (ours,) = result.runs.values()
    assert (spec_of(rival).local_training.learning_rate, spec_of(rival).strategy.global_rate) == (rate, step)
    assert (spec_of(ours).local_training.learning_rate, spec_of(ours).seed, spec_of(rival).seed) == (0.006, 1, 1)
    stop, yardstick = spec_of(ours).stop, fedavg[1]
    assert (stop.max_seconds, stop.max_cost_usd) == (3 * yardstick.seconds, 15 * yardstick.cost_usd)
    assert spec_of(rival).stop == stop
    assert result.ratio() == ours.measures().seconds / rival.measures().seconds
    assert "training" in ours.checkpoint.state.training.notes, "the simulator did not tell the fits' losses"


def test_it_resumes_and_runs_nothing_twice(compared):
    folder, before = compared
    shutil.copytree(folder / "out", folder / "again" / "out")
    summaries = sorted((folder / "again").glob("**/summary.json"))
    summaries[0].unlink()  # As if it had been stopped just before that run's end.
    written = [it.stat().st_mtime_ns for it in summaries[1:]]
    said = []
    after = tuned(folder / "again", say=said.append)
    named = [line.split()[2] for line in said if line.startswith("simulating into")]
    assert len(named) == len(set(named)) == 8, "FedAvg, five trials and the two strategies are each named once"
    assert (after.settings, after.rows()) == (before.settings, before.rows())
    assert sorted((folder / "again").glob("**/summary.json")) == summaries
    assert [it.stat().st_mtime_ns for it in summaries[1:]] == written


def test_of_many_rivals_only_those_near_the_leader_are_run_on_the_other_seeds(tmp_path, monkeypatch):
    monkeypatch.setattr(comparing, "_FEW_RIVALS", 1)
    result = tuned(tmp_path, ("fedavg", "fadas"), strategy={"globalRate": 1e-6})
    assert (list(result.runs), result.behind, result.best_rival()) == (["fedavg"], ["fadas"], "fedavg")
    chosen, dropped = result.sentences()
    assert chosen.startswith("fedavg, tuned for time") and dropped.endswith("on the tuning seed: fadas")
    trials = load_runs([tmp_path / "out" / "tuning"])
    allowed = 1.25 * min(it.measures().seconds for it in trials if it.measures().reached)
    slow = [[point.seconds for point in it.curve()] for it in trials if spec_of(it).strategy.name == "fadas"]
    assert len(slow) == 5 and all(seconds[-2] <= allowed for seconds in slow)


def test_a_rival_that_reached_the_target_stays_in_when_a_later_one_is_far_better(tmp_path, monkeypatch):
    async def tune(simulations, plan, name, bar, fedavg):
        return Trial({"fedavg": 100, "fedprox": 10, "fadas": math.inf}[name], 0, {})

    monkeypatch.setattr(comparing, "_FEW_RIVALS", 1)
    monkeypatch.setattr(comparing, "_tune", tune)
    result = tuned(tmp_path, ("fedavg", "fedprox", "fadas"))
    assert (list(result.runs), result.behind) == (["fedavg", "fedprox"], ["fadas"])


def test_a_simulation_that_paused_goes_on_as_if_it_had_not(tmp_path):
    plan, profile = plan_in(tmp_path, stop={"maxRounds": 4}), load_profile("paper")
    whole, parts = (RunOptions(tmp_path / name, tmp_path, 1, lambda line: None) for name in ("whole", "parts"))
    assert asyncio.run(simulate(plan, parts, profile, pauses_after=lambda it: it.round == 2)) == {}
    assert load_run(parts.out).curve()[-1].round == 2
    for options in (whole, parts):
        asyncio.run(simulate(plan, options, profile))
    assert load_run(parts.out).curve() == load_run(whole.out).curve()


def test_a_comparison_never_goes_on_from_the_runs_of_an_edited_file(tmp_path):
    def compare(**spec):
        options = RunOptions(tmp_path / "out", tmp_path, 1, lambda line: None)
        asyncio.run(comparing.compare(plan_in(tmp_path, **spec), ["fedavg"], 1, options, load_profile("paper")))

    compare(stop={"maxRounds": 1})
    with pytest.raises(InputError, match=r"fedavg-1 holds a run from before spec\.localTraining changed"):
        compare(stop={"maxRounds": 2}, localTraining=LOCAL | {"learningRate": 0.01})


def test_the_table_names_the_rivals_as_the_sentences_do(compared):
    runs = {tuning.WITH_STEP: compared[1].runs["fadas"], "fedbuff": compared[1].runs["adaptive"]}
    assert [row.label for row in comparing.Standings(runs).rows().values()] == [tuning.WITH_STEP, "fedbuff"]


def test_the_benchmarks_page_shows_what_was_measured_and_no_mean_of_a_part(compared, tmp_path):
    rivals = strategies.rivals(compared[1])
    ours = {"rows": {"adaptive": rivals["rows"].pop("adaptive")}}
    slower = ours["rows"]["adaptive"] | {"seconds": 4 * ours["rows"]["adaptive"]["seconds"]}
    results = {"time:plays": rivals, "ours:plays": ours, "ablation:plays": {"rows": {"fedbuff": slower}}}
    results["behind:plays"] = {"rows": {"fedcompass": slower | {"seconds": 90, "cost_usd": 2}}}
    (tmp_path / "results.json").write_text(json.dumps(results))
    headline = strategy_tables.headline(tmp_path / "results.json", tables.table)
    text = strategy_tables.section(tmp_path / "results.json", tables.table)
    ratio = f"{compared[1].ratio():.2f}" + ", **missed**" * (compared[1].ratio() > 1)
    assert f"| Time | not run | not run | {ratio} (fadas) | not run | - |" in headline
    assert "| Time | not run | not run | 0.25 | not run | - |" in text
    assert "| fedcompass | 1.5, $2.000 |" in text


def test_the_headline_takes_a_cheaper_rival_that_was_tuned_for_time():
    def part(name, usd):
        return {"rows": {name: {"cost_usd": usd}}}

    parts = {"time": part("fedbuff", 2), "cost": part("scaffold", 4), "ours": part("adaptive", 1)}
    assert strategy_tables.over_best_rival(parts, "cost") == (0.5, "0.50 (fedbuff, tuned for time)")


@pytest.mark.parametrize("name", tuning.RIVALS)
def test_every_rival_has_several_different_main_settings(tmp_path, name):
    plan = plan_in(tmp_path)
    variants = [tuning.with_settings(plan, name, it) for it in tuning.main_settings(name, plan, 60)]
    assert len({it.training.spec.model_dump_json() for it in variants}) == (4 if name == "fedbuff" else 3)


@pytest.mark.parametrize("name", ["fedbuff", tuning.WITH_STEP])
def test_a_rival_that_averages_changes_and_one_that_averages_models_may_have_the_step_of_ours(tmp_path, name):
    plan = plan_in(tmp_path)
    variants = [tuning.with_settings(plan, name, it) for it in tuning.main_settings(name, plan, 60)]
    steps = [it.training.spec.server_step for it in variants]
    assert (adaptive.STEP.name, adaptive.STEP.momentum) in [(it.name, it.momentum) for it in steps]


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"stop": {"maxRounds": 3}}, "spec.stop: --tune needs a target"),
        ({"serverStep": {"name": "yogi"}}, "spec.serverStep: would replace"),
        ({"seeds": 100}, "--seeds: must be below 100"),
        ({"names": ["fedavg", "fedcompas"]}, "--strategies: no strategy named 'fedcompas'"),
        ({"localTraining": LOCAL | {"learningRate": 500}}, "--tune: would try fadas with .*1500.0, but spec.local"),
        ({"names": ["fedavg", "scaffold"], "privacy": PRIVACY}, "takes no privacy"),
    ],
)
def test_what_cannot_be_tuned_is_refused_before_any_run(tmp_path, wrong, message):
    with pytest.raises(InputError, match=message):
        tuned(tmp_path, **wrong)
    assert not (tmp_path / "out").exists()
