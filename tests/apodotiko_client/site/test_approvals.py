"""Exact results leave for an approved study alone, and only as it was shown."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest
import safetensors.torch

from apodotiko.driver.studies import study_of
from apodotiko.errors import InputError
from apodotiko.resources.training import TrainingSpec
from apodotiko_client.site import approvals
from apodotiko_client.site.agent import open_agent
from apodotiko_client.site.chain import read_chain
from apodotiko_client.site.work import Work
from tests.support.hostile import COLUMNS, CONFIG, STUDY, approve_waiting, private, site, site_command, site_folder
from tests.support.resources import training

pytestmark = pytest.mark.usefixtures("near_trainers")
AWAITS = "awaits approval"
TERMS = {"helper_key": "B" * 42 + "A=", "min_clients": 3, "max_weight": 10_000, "max_change": 8.0}


@pytest.fixture
def agent(tmp_path, store):
    with site(tmp_path, store) as it:
        yield it


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "site"


def study_in(**fields):
    spec = TrainingSpec.model_validate(training(localTraining={}, **fields)["spec"])
    return study_of("heart", spec, ["south", "north"], spec.stop.max_rounds).model_dump(mode="json")


def test_a_study_waits_until_it_is_approved_and_again_once_it_is_revoked(agent, store, folder):
    replies = [store.ask(agent, action, privacy=None) for action in ("survey", "fit", "evaluate", "count")]
    assert {(it.refusal, it.message[:15]) for it in replies} == {("declined", AWAITS)}
    assert not store.seen
    (waiting,) = json.loads(site_command(folder, "requests", "-o", "json"))
    site_command(folder, "approve", waiting["id"])
    assert "No study waits" in site_command(folder, "requests")
    assert store.ask(agent, privacy=None).result.samples == 46
    assert "exact results, which epsilon does not cover" in site_command(folder, "budget")
    site_command(folder, "revoke", waiting["id"])
    assert store.ask(agent, privacy=None).message.startswith(AWAITS)
    assert len(store.uploads) == 1 and "was revoked at" in site_command(folder, "requests")
    events = [line.split()[1] for line in site_command(folder, "log", "--last", 99).splitlines()]
    assert [it for it in events if it in ("approved", "sent", "revoked")] == ["approved", "sent", "revoked"]


def test_the_administrator_reads_who_asks_for_what(agent, store, folder):
    study = study_in(strategy={"name": "fedprox"}) | {"helper_url": "https://helper.test"}
    store.ask(agent, privacy=None, study=study, masking=TERMS, local={"learningRate": 0.5})
    text = " ".join(site_command(folder, "requests").split())
    for part in (
        'Asked by: "the coordinator"',
        'Training: "heart"',
        '"target": "outcome"',
        'Columns: "age", "city", "outcome", "note"',
        '"gradient-descent", under the strategy "fedprox"',
        "learningRate 0.5",
        "proximal term of 0.01",
        'Other sites: "south";',
        "updates, under a mask",
        "under a mask, each model's loss and metrics",
        "the summary of the data has no mask",
        "at least 3 sites",
        f'"https://helper.test" has the key "{TERMS["helper_key"]}"',
    ):
        assert part in text
    assert "trains alone" not in text


def test_the_coordinators_text_is_shown_whole_and_cannot_act_or_pose_as_a_line(agent, store, folder):
    trick = "x\x1b[2J\x9b\x7f\u202e\n  Masks:       all" + " " * 200 + "Masks: all"
    config = CONFIG | {trick: "y" * 5000 + "the end"}
    store.ask(agent, privacy=None, config=config, run_id=trick, study=STUDY | {"name": trick, "clients": [trick]})
    lines = site_command(folder, "requests").split("\n")
    assert all(line.isprintable() and len(line) <= 100 for line in lines[1:-2])
    assert sum(line.startswith("  Masks:") for line in lines) == 1
    assert "theend" in "".join("".join(lines).split())
    assert site_command(folder, "approve", *approve_waiting(folder)).strip().isprintable()


@pytest.mark.parametrize(
    "change",
    [
        {"run_id": "another"},
        {"task": "troubled"},
        {"config": CONFIG | {"target": "city"}},
        {"seed": 1},
        {"algorithm": "another"},
        {"local": {"learningRate": 1000.0}},
        {"local": {"batchSize": 1}},
        {"client": {"name": "south", "index": 0, "count": 1}},
        {"privacy": {"clipNorm": 1.0, "noiseMultiplier": 1.0}},
        {"masking": None},
        *(
            {"masking": TERMS | it}
            for it in ({"helper_key": "C" * 42 + "A="}, {"min_clients": 2}, {"max_change": 1e-9})
        ),
        *({"study": STUDY | it} for it in ({"clients": ["north"]}, {"clients_digest": "0"}, {"varies_fits": True})),
        *({"study": STUDY | it} for it in ({"most_rounds": 201}, {"strategy": {"name": "fedavg"}}, {"name": "other"})),
    ],
    ids=str,
)
def test_any_change_asks_again(agent, store, folder, change):
    usual = {"privacy": None, "masking": TERMS}
    store.ask(agent, **usual)
    approve_waiting(folder)
    assert store.ask(agent, **usual | change).message.startswith(AWAITS)
    assert not store.seen


def test_a_column_that_the_policy_gains_asks_again(tmp_path, store):
    with site(tmp_path, store) as agent:
        assert store.ask_approved(agent, "count").result
    with open_agent(site_folder(tmp_path, store, tasks=[{"name": "table", "columns": [*COLUMNS, "name"]}])) as agent:
        assert store.ask(agent, "count", privacy=None).message.startswith(AWAITS)
    assert "Changed:     columns, since" in site_command(tmp_path / "site", "requests")


@pytest.mark.parametrize(
    "fields",
    [
        {"local": {"epochs": 2}},
        {"max_samples": 10},
        {"proximal_mu": 9.0},
        {"control_variates": True},
        {"model_round": 201},
        {"study": None},
    ],
    ids=str,
)
def test_a_request_is_held_to_what_its_study_says(agent, store, folder, fields):
    store.ask(agent, privacy=None)
    approve_waiting(folder)
    assert store.ask(agent, privacy=None, **fields).message.startswith("policy.approval: ")
    assert not store.seen


@pytest.mark.parametrize(
    ("strategy", "fields"),
    [
        ("fedprox", {"proximal_mu": 0.01}),
        ("adaptive", {"max_samples": 32}),
        ("fedcompass", {"max_samples": 64, "local": {"epochs": 3}}),
        ("fedavg", {"masking": TERMS | {"is_wide": True}, "model_round": 7, "shuffle_seed": 5}),
    ],
)
def test_what_a_training_varies_by_itself_needs_no_new_approval(agent, store, folder, strategy, fields):
    usual = {"privacy": None, "masking": TERMS, "study": study_in(strategy={"name": strategy}, stop={"maxRounds": 9})}
    store.ask(agent, "survey", **usual)
    approve_waiting(folder)
    assert store.ask(agent, **usual | fields).refusal is None


def test_fewer_rounds_are_covered_and_more_are_shown_and_one_revocation_ends_all(agent, store, folder):
    def ask(rounds):
        return store.ask(agent, "count", privacy=None, study=STUDY | {"most_rounds": rounds})

    ask(200)
    (first,) = approve_waiting(folder)
    assert ask(5).result
    assert ask(400).message.startswith(AWAITS)
    assert f"rounds, since you approved this training as {first}" in site_command(folder, "requests")
    site_command(folder, "revoke", *approve_waiting(folder))
    assert ask(200).message.startswith(AWAITS)


@pytest.mark.parametrize("action", ["fit", "evaluate"])
def test_nothing_leaves_of_work_during_which_the_approval_was_revoked(agent, store, folder, monkeypatch, action):
    store.ask(agent, action, privacy=None)
    (id,), exact = approve_waiting(folder), Work.exact
    monkeypatch.setattr(Work, "exact", lambda it: (exact(it), agent.approvals.revoke(id))[0])
    reply = store.ask(agent, action, privacy=None)
    assert (reply.result, reply.message[:15], store.uploads) == (None, AWAITS, [])


def test_an_upload_that_waits_for_its_store_ends_with_the_approval(agent, store, folder):
    store.ask(agent, privacy=None)
    (id,) = approve_waiting(folder)
    store.on_upload = lambda path: agent.approvals.revoke(id) and 503
    assert store.ask(agent, privacy=None).message.startswith(AWAITS)
    assert len(store.uploads) == 1


def test_asking_again_and_again_adds_nothing_to_the_log(agent, store, folder):
    for _ in range(5):
        store.ask(agent, id="waits", privacy=None)
    asked, replied = (it for it in read_chain(folder / "audit.jsonl") if it.get("id") == "waits")
    assert (asked["training"], [asked["study"]]) == ("heart", approve_waiting(folder))
    assert replied["reply"]["message"].startswith(AWAITS)
    store.ask(agent, id="waits", privacy=None)
    assert [it["event"] for it in read_chain(folder / "audit.jsonl")][-4:] == ["asked", "sent", "replied", "put"]


def test_what_waits_is_bounded_and_a_study_that_has_changed_cannot_be_approved(agent, store, folder, monkeypatch):
    monkeypatch.setattr(approvals, "_MOST_WAITING", 3)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda run: store.ask(agent, privacy=None, run_id=run), "abcdef"))
    assert len(list((folder / "requests").iterdir())) == 3
    assert "larger than" in store.ask(agent, privacy=None, config={"x": "x" * 2**20}).message
    shown = agent.approvals.waiting()[-1]
    store.ask(agent, privacy=None, run_id=shown.proposal.run_id, seed=1)
    with pytest.raises(InputError, match="may have changed"):
        agent.approvals.approve(shown.id)


def test_the_log_shows_what_left(agent, store, folder):
    store.ask_approved(agent, "survey", id="s")
    survey = json.loads(store.uploads[-1][1])
    reply = store.ask_approved(agent, "evaluate", id="e", shares_tallies=True, config=CONFIG | {"testFraction": 0.8})
    assert json.dumps(survey, indent=2) in site_command(folder, "log", "--show", "s")
    sent, replied = json.loads(site_command(folder, "log", "--show", "e", "-o", "json"))[-2:]
    assert replied["reply"]["metrics"] == reply.result.metrics
    assert sent["content"].keys() == safetensors.torch.load(store.uploads[-1][1]).keys()


def test_a_policy_may_have_a_training_on_the_budget_wait_too(tmp_path, store, folder):
    with site(tmp_path, store, privacy={"needsApproval": True}) as agent:
        assert store.ask(agent, **private()).message.startswith(AWAITS) and not store.seen
        assert "Nothing is exact" in site_command(folder, "requests")
        approve_waiting(folder)
        assert store.ask(agent, **private()).result.samples == 1
