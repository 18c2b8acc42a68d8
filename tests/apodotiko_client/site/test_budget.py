"""What leaves on the budget is paid for first, has one shape whatever happens, and is drawn once."""

import asyncio
import json
from collections import Counter
from dataclasses import asdict, replace

import dp_accounting
import pytest
import safetensors.torch
import torch

from apodotiko.accountant import Noise, name_risk_for, noise_for
from apodotiko.transport.function import Invocations
from apodotiko_client.causes import FailureError
from apodotiko_client.site import ledger as ledgers
from apodotiko_client.site.accounting import Budget
from apodotiko_client.site.agent import open_agent
from apodotiko_client.site.chain import BrokenChainError, read_chain
from apodotiko_client.site.work import Work
from tests.support.hostile import (
    AGREEMENT,
    MARKER,
    NOISE,
    NearTrainer,
    approve_waiting,
    model_file,
    private,
    site,
    site_command,
    site_folder,
    write_policy,
)
from tests.support.plugins.odd_tasks import Secretive

pytestmark = pytest.mark.usefixtures("near_trainers")
LIMIT = "policy.privacy.totalEpsilon: "


class Crash(BaseException):
    pass


def crash(*_):
    raise Crash


def charges(tmp_path):
    return [it["id"] for it in read_chain(tmp_path / "site" / "ledger.jsonl") if it["event"] == "charged"]


def spent(tmp_path):
    return json.loads(site_command(tmp_path / "site", "budget", "-o", "json"))


def header_of(update):
    return update[: 8 + int.from_bytes(update[:8], "little")]


def test_the_ledger_is_charged_between_the_rehearsal_and_the_data_and_the_model_comes_once(
    tmp_path, store, monkeypatch
):
    seen, run = [], NearTrainer.run

    def watched(trainer, job, *more):
        seen.append((job.is_rehearsal, charges(tmp_path), trainer))
        return run(trainer, job, *more)

    monkeypatch.setattr(NearTrainer, "run", watched)
    with site(tmp_path, store) as agent:
        assert store.ask(agent, id="a", **private()).refusal is None
    assert [it[:2] for it in seen] == [(True, []), (False, ["a"])]
    assert seen[0][2] is not seen[1][2], "a trainer that has read data has rehearsed"
    assert len(store.seen) == 2


def test_a_failed_rehearsal_is_told_and_costs_nothing(tmp_path, store):
    store.objects["/models/model"] = b"junk"
    with site(tmp_path, store, mostErrorsPerDay=1) as agent:
        assert [store.ask(agent, **private()).refusal for _ in range(2)] == ["fatal"] * 2
    assert not charges(tmp_path)


@pytest.mark.parametrize("ground", [private(), {"privacy": NOISE}], ids=["person", "whole client"])
@pytest.mark.parametrize("trouble", ["raises", "crashes", "no rows", "no file", "another shape"])
def test_whatever_happens_after_the_charge_looks_the_same(tmp_path, store, monkeypatch, ground, trouble):
    rehearsed, actions = Work.rehearsed, ["fit", "evaluate"] if "noise" in ground else ["fit"]

    def troubled(work):
        if trouble in ("raises", "crashes"):
            raise KeyError(MARKER) if trouble == "raises" else FailureError("crashed", MARKER)
        product = rehearsed(work)
        return replace(product, arrays={}, counts=None) if trouble == "another shape" else product

    def observed(run_id):
        store.seen.clear()
        replies = [store.ask(agent, it, run_id=run_id, **ground).model_dump() for it in actions]
        for counts in (it["result"]["counts"] for it in replies[1:]):
            counts["totals"] = {name: len(it) for name, it in counts["totals"].items()}
        return replies, header_of(store.uploads[-1][1]), len(store.uploads[-1][1]), len(store.seen)

    with site(tmp_path, store, mostErrorsPerDay=1, privacy={"totalEpsilon": 20}) as agent:
        usual = observed("first")
        monkeypatch.setattr(Work, "rehearsed", troubled)
        (table,) = (tmp_path / "data").glob("*.csv")
        if trouble == "no rows":
            table.write_text(table.read_text().splitlines()[0])
        if trouble == "no file":
            table.unlink()
        assert observed("second") == usual
        assert not store.ask_approved(agent, "count").message.startswith("policy.mostErrorsPerDay")
    assert len(charges(tmp_path)) == 2 * len(actions)
    assert MARKER.encode() not in store.all_that_left()
    assert trouble == "another shape" or (tmp_path / "site" / "errors.log").exists()


def test_a_fit_that_overflows_for_one_cell_cannot_be_told_from_one_that_does_not(tmp_path, store):
    def reply(oldest):
        agreement = AGREEMENT | {"features": [{"name": "age", "mean": oldest, "deviation": 0.1}]}
        model = safetensors.torch.load(content := model_file(agreement))
        model = {name: torch.zeros_like(it) for name, it in model.items()}
        model["0.weight"][0, 0], model["2.weight"][:, 0] = 4096, torch.tensor([60000, -60000])
        store.objects["/models/model"] = safetensors.torch.save(
            model, json.loads(header_of(content)[8:])["__metadata__"]
        )
        local = {"optimizer": "sgd", "batchSize": 100_000, "mixedPrecision": "float16"}
        return store.ask(agent, run_id=str(oldest), local=local, privacy=NOISE | {"noiseMultiplier": 1e6})

    with site(tmp_path, store) as agent:
        assert reply(60.5) == reply(200.5)
    assert len(store.uploads) == 2
    assert len((tmp_path / "site" / "errors.log").read_text().splitlines()) == 1, "only the first has failed"


def test_a_trainer_that_was_not_restarted_reads_the_data_as_a_new_one_would(tmp_path, store):
    """Or the next sum would tell whether the last job had crashed."""
    swapped = AGREEMENT | {"target": {"name": "outcome", "labels": ["yes", "no"]}}
    with site(tmp_path, store, privacy={"totalEpsilon": 1e9}) as agent:
        for agreement in (AGREEMENT, swapped):
            store.objects["/models/model"] = model_file(agreement)
            store.ask(agent, **private(multiplier=0.01))
    one, other = (safetensors.torch.load(body)["2.bias"] for _, body in store.uploads)
    assert (one - other).abs().max() > 0.5


def test_a_failed_fit_leaves_a_state_for_the_next(tmp_path, store, monkeypatch):
    first = Secretive().model().state_dict()
    for name, prefix in (("model", "0."), ("frozen", "1.")):
        store.objects[f"/models/{name}"] = safetensors.torch.save({k: v for k, v in first.items() if k[:2] == prefix})
    usual = {"task": "secretive", "config": {"note": "kept"}, "reads": {"frozen": f"{store.url}/models/frozen"}}
    with site(tmp_path, store, tasks=[{"name": "secretive"}]) as agent:
        for number, fails in enumerate([True, False, True, False]):
            with monkeypatch.context() as patch:
                if fails:
                    patch.setattr(Work, "rehearsed", lambda _: {}["a cell"])
                assert store.ask(agent, state_from=number or None, state_to=number + 1, **usual).refusal is None
    (state,) = (tmp_path / "site").glob("states/*/4.safetensors")
    assert safetensors.torch.load_file(state)["1.num_batches_tracked"] == 2


def test_a_loss_leaves_only_with_noise_and_a_charge_or_by_approval(tmp_path, store):
    with site(tmp_path, store) as agent:
        whole = store.ask(agent, "evaluate")
        assert (whole.refusal, whole.result.samples, whole.result.metrics, store.seen) == (None, 0, {}, [])
        assert store.ask(agent).result.loss is None
        one, other = (store.ask(agent, "evaluate", **private()).result for _ in range(2))
        assert (one.samples, one.metrics, one.counts.deviation) == (0, {}, private()["noise"]["multiplier"])
        assert one.counts.totals["loss"] != other.counts.totals["loss"]
        assert len(charges(tmp_path)) == 3
        approve_waiting(tmp_path / "site")
        assert store.ask(agent, "evaluate").result.samples == 11


def test_a_tasks_own_survey_leaves_only_by_approval(tmp_path, store):
    own = {"task": "telltale", "config": {}}
    with site(tmp_path, store, tasks=[{"name": "telltale"}]) as agent:
        assert store.ask(agent, "survey", **own, **private()).refusal == "fatal"
        assert store.ask(agent, "survey", **own).message.startswith("awaits approval")
        assert (store.uploads, charges(tmp_path)) == ([], [])
        assert store.ask_approved(agent, "survey", **own).refusal is None


def test_a_whole_clients_update_is_charged_for_what_it_tells_of_one_person(tmp_path, store):
    """Two data sets' clipped updates can be twice the clipping norm apart."""
    with site(tmp_path, store) as agent:
        while (reply := store.ask(agent)).result:
            pass
    assert reply.message.startswith(LIMIT)
    true = dp_accounting.get_epsilon_gaussian(NOISE["noiseMultiplier"] / 2 / len(store.uploads) ** 0.5, 1e-5)
    assert 7 < true <= spent(tmp_path)["epsilon"] <= 8


def test_a_training_at_the_limit_fits_exactly_and_then_nothing_does(tmp_path, store):
    with site(tmp_path, store) as agent:
        assert store.ask(agent, **private(epsilon=8.1)).message.endswith("the largest that still does is 8")
        parts = [("evaluate", private(0.1)), *[("fit", private(0.3, **asdict(noise_for(0.3, 8.0, 1e-5, 0.5))))] * 3]
        assert [store.ask(agent, action, **it).refusal for action, it in parts] == [None] * 4
        assert store.ask(agent, **private(0.001)).message.startswith(LIMIT)
        assert store.ask(agent, run_id="new", **private()).message.endswith("no training does any more")
    assert spent(tmp_path)["epsilon"] <= 8


def test_a_new_training_that_could_not_end_is_told_the_largest_epsilon_that_fits(tmp_path, store):
    with site(tmp_path, store) as agent:
        store.ask(agent, **private(0.5))
        declined = store.ask(agent, run_id="new", **private())
        largest = float(declined.message.split()[-1])
        assert (declined.refusal, len(charges(tmp_path))) == ("declined", 1)
        assert 5 < largest == spent(tmp_path)["largestNewEpsilon"]
        assert store.ask(agent, run_id="new", **private(epsilon=largest + 0.01)).refusal == "declined"
        assert [store.ask(agent, run_id="new", **private(0.5, largest)).refusal for _ in range(2)] == [None] * 2


@pytest.mark.parametrize(("rate", "steps"), [(1.0, 20), (0.1, 200), (0.02, 1000)])
@pytest.mark.parametrize("used", [0.1, 0.6, 0.9])
def test_a_training_that_is_let_in_can_end_however_it_divides_its_budget(used, rate, steps):
    budget, before = Budget(8.0, 1e-5), Counter([noise_for(used, 8.0, 1e-5)])
    epsilon = budget.largest_training(before, 8.0, 1e-5)
    survey = replace(noise_for(0.1, epsilon, 1e-5), name_risk=name_risk_for(0.1, 1e-5))
    assert budget.share_of(before + Counter({survey: 1, noise_for(0.9 / steps, epsilon, 1e-5, rate): steps})) <= 1


def test_the_risk_of_names_adds_up_however_large_the_noise(tmp_path, store):
    risky = {"privacy": {"epsilon": 8.0}, "noise": asdict(Noise(1e6, name_risk=4e-7))}
    with site(tmp_path, store) as agent:
        assert [store.ask(agent, "evaluate", **risky).refusal for _ in range(3)] == [None, None, "declined"]


@pytest.mark.parametrize("action", ["fit", "evaluate"])
def test_a_repeated_id_gets_the_same_bytes_or_nothing(tmp_path, store, monkeypatch, action):
    monkeypatch.setattr(ledgers, "_KEPT_RESULTS", 2)
    with site(tmp_path, store) as agent:
        first = store.ask(agent, action, id="a", **private()).result
    with site(tmp_path, store) as agent:
        assert store.ask(agent, action, id="a", **private(0.5)).result == first
        assert store.ask_approved(agent, action, id="a").result == first
        assert store.ask(agent, "survey", id="a", **private()).refusal == "error"
        assert len({body for _, body in store.uploads}) == (action == "fit")
        for id in "bc":
            store.ask(agent, action, id=id, **private())
        forgotten = store.ask(agent, action, id="a", **private())
    assert (forgotten.refusal, "never drawn again" in forgotten.message) == ("error", True)
    assert charges(tmp_path) == ["a", "b", "c"]


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
@pytest.mark.parametrize("step", ["rehearsed", "note"])
@pytest.mark.parametrize("change", [None, "model", "request"])
def test_after_a_crash_only_the_same_work_runs_on_the_same_charge(tmp_path, store, monkeypatch, step, change):
    append, whole = ledgers.Ledger._append, private(1.0)
    with site(tmp_path, store) as agent, monkeypatch.context() as patch, pytest.raises(ValueError):
        if step == "rehearsed":
            patch.setattr(Work, "rehearsed", crash)
        patch.setattr(
            ledgers.Ledger, "_append", lambda it, line: crash() if line["event"] == "drawn" else append(it, line)
        )
        store.ask(agent, id="a", **whole)
    if change == "model":
        store.objects["/models/model"] = model_file(AGREEMENT | {"central": True})
    with site(tmp_path, store) as agent:
        assert store.ask(agent, id="b", **whole).message.startswith(LIMIT)
        again = store.ask(agent, id="a", seed=int(change == "request"), **whole)
    assert (again.refusal, len(store.uploads)) == (("error", 0) if change else (None, 1))
    assert charges(tmp_path) == ["a"]


def test_a_cancel_or_a_store_that_fails_refunds_nothing_and_draws_nothing_twice(tmp_path, store, monkeypatch):
    async def cancelled():
        invocations = Invocations(agent.function())
        while not charges(tmp_path):
            await store.put(invocations, "a", store.request(**private()), 0.01)
        await invocations.cancel("a", "the coordinator")

    def waits(work):
        work._call.cancelled.wait()
        raise FailureError("cancelled")

    with site(tmp_path, store) as agent:
        with monkeypatch.context() as patch:
            patch.setattr(Work, "rehearsed", waits)
            asyncio.run(cancelled())
        assert not list((tmp_path / "site" / "results").iterdir())
        store.on_upload = lambda path: 400
        assert store.ask(agent, id="a", **private()).refusal == "error"
        store.on_upload = lambda path: None
        assert store.ask(agent, id="a", **private()).refusal is None
    assert (len({body for _, body in store.uploads}), charges(tmp_path)) == (1, ["a"])


def test_work_that_is_paid_for_is_never_called_declined(tmp_path, store, monkeypatch):
    rehearsed = Work.rehearsed
    monkeypatch.setattr(Work, "rehearsed", lambda it: write_policy(tmp_path / "site", threads=1) and rehearsed(it))
    with site(tmp_path, store) as agent:
        reply = store.ask(agent, **private())
    assert (reply.refusal, reply.message[:24], store.uploads) == ("error", "policy.yaml: has changed", [])


@pytest.mark.parametrize("action", ["fit", "evaluate"])
@pytest.mark.parametrize("lines", [0, 1])
def test_an_agent_does_not_start_on_an_older_copy_of_its_ledger(tmp_path, store, action, lines):
    with site(tmp_path, store) as agent:
        store.ask(agent, action, **private())
    ledger = tmp_path / "site" / "ledger.jsonl"
    ledger.write_bytes(b"".join(ledger.read_bytes().splitlines(keepends=True)[:lines]))
    with pytest.raises(BrokenChainError, match="lacks what the audit log saw leave"), open_agent(tmp_path / "site"):
        pass
    ledger.unlink()
    with pytest.raises(BrokenChainError, match="is gone"), open_agent(site_folder(tmp_path, store)):
        pass
