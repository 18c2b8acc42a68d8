"""A site's agent with real trainers: what leaves, what is counted, and what survives a crash."""

import asyncio
import hashlib
import json
import os
import re
import signal
import subprocess
import urllib.request
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta

import psutil
import pytest
import safetensors.torch
import torch
import trustme
from PIL import Image

from apodotiko.errors import InputError
from apodotiko.tasks.table.task import Table
from apodotiko.transport.function import Invocations
from apodotiko.transport.tensors import AGREEMENT_KEY, CONTROL_PREFIX
from apodotiko_client.site.agent import open_agent
from apodotiko_client.site.chain import Chain, read_chain
from apodotiko_client.site.stores import GatewayStore
from tests.support.command import saved
from tests.support.hostile import (
    AGREEMENT,
    COLUMNS,
    CONFIG,
    MARKER,
    NOISE,
    STUDY,
    approve_waiting,
    coordinator,
    model_file,
    site,
    site_command,
    site_folder,
    write_patients,
    write_policy,
)
from tests.support.plugins.odd_tasks import Secretive, Troubled
from tests.support.processes import BIN, free_ports, succeeds, until
from tests.support.resources import training
from tests.support.sheets import save

TOKEN = "0123456789abcdef"


@pytest.fixture(scope="module")
def open_site(tmp_path_factory):
    """One for all tests that change nothing in it, since a trainer takes seconds to start."""
    folder = tmp_path_factory.mktemp("open")
    (folder / "photos").mkdir()
    tasks = [{"name": "table", "columns": [*COLUMNS, "name"]}, {"name": "images", "dataDir": "../photos"}]
    with coordinator() as store, site(folder, store, tasks=tasks) as agent:
        yield folder / "site", store, agent


def trainers():
    return [it for it in psutil.Process().children() if "apodotiko_client.site.child" in it.cmdline()]


def test_exact_figures_leave_for_an_approved_study_and_are_logged(open_site):
    folder, store, agent = open_site
    fit, evaluation = store.ask_approved(agent, id="exact"), store.ask_approved(agent, "evaluate")
    assert (fit.result.samples, fit.result.trained_samples, fit.result.loss > 0, fit.device) == (46, 46, True, "cpu")
    assert (evaluation.result.samples, evaluation.device) == (11, "cpu")
    assert {"accuracy", "loss"} <= set(evaluation.result.metrics)
    asked, sent, replied, put = [it for it in read_chain(folder / "audit.jsonl") if it.get("id") == "exact"][-4:]
    path, update = store.uploads[-1]
    assert (asked["who"], asked["action"], asked["config"]) == ("the coordinator", "fit", CONFIG)
    assert asked["encoding"] == "deltas"
    assert (sent["to"], sent["bytes"]) == (store.url + path, len(update))
    assert (sent["sha256"], replied["reply"]["samples"], put["status"]) == (hashlib.sha256(update).hexdigest(), 46, 200)
    assert "Signature" not in (folder / "audit.jsonl").read_text()


def test_nothing_exact_leaves_for_fewer_rows_than_the_least_count(open_site):
    _, store, agent = open_site
    uploads = len(store.uploads)
    few = {"max_samples": 9, "study": STUDY | {"varies_fits": True}}
    assert store.ask_approved(agent, **few).message.startswith("policy.leastCount")
    one_row = store.ask_approved(agent, "evaluate", config=CONFIG | {"testFraction": 0.02})
    assert (one_row.refusal, one_row.result.samples, one_row.result.metrics, len(store.uploads)) == (
        None,
        0,
        {},
        uploads,
    )


def test_a_survey_names_only_what_is_common_whatever_the_options_and_still_gives_an_agreement(open_site):
    _, store, agent = open_site
    for config in ({"target": "name", "minCount": 1}, CONFIG | {"minCount": 1}):
        assert store.ask_approved(agent, "survey", config=config).refusal is None
    agreement = Table(CONFIG).agree({"north": json.loads(store.uploads[-1][1])})
    assert agreement["target"]["labels"] == ["no", "yes"]
    assert [it.get("categories") for it in agreement["features"]] == [None, ["bonn", "ulm"], ["none"]]
    # A value as the target would make its row the header.
    for value in ("ulm", f"{MARKER}-7"):
        assert store.ask_approved(agent, "survey", config={"target": value}).refusal == "fatal"
    assert MARKER.encode() not in store.all_that_left()


def test_surveys_give_no_lone_amount_and_no_added_row_even_after_a_restart(tmp_path, near_trainers):
    rows = [f"{40 + row % 30},{48213 * (row == 11)},{int(row < 14)},{'yes' if row % 3 else 'no'}" for row in range(104)]
    tasks, told = [{"name": "table", "dataDir": "../own", "columns": ["age", "payout", "hiv", "outcome"]}], []
    save(table := tmp_path / "own" / "t.csv", "")
    with coordinator() as store:
        for added in ([], ["47,0,1,yes"]):
            table.write_text("\n".join(["age,payout,hiv,outcome", *rows, *added]))
            with site(tmp_path, store, tasks=tasks) as agent:
                assert store.ask_approved(agent, "survey").refusal is None
            told.append(json.loads(store.uploads[-1][1])["columns"])
    assert [told[0][name]["mean"] for name in ("payout", "hiv")] == [0, 0.1]
    assert told[1] == told[0]


def test_a_survey_of_photos_names_only_common_classes_and_rounds_their_counts(open_site):
    folder, store, agent = open_site
    for label, count in (("cat", 10), ("dog", 12), (MARKER, 9)):
        (photos := folder.parent / "photos" / label).mkdir(parents=True, exist_ok=True)
        for number in range(count):
            Image.new("RGB", (8, 8), (number, count, 0)).save(photos / f"{number}.png")
    assert store.ask_approved(agent, "survey", task="images", config={}).refusal is None
    told = json.loads(store.uploads[-1][1])
    assert (told["labels"], told["counts"]) == (["cat", "dog"], {"cat": 10, "dog": 20})
    Image.new("RGB", (8, 8), "white").save(photos / "tenth.png")
    assert store.ask_approved(agent, "survey", task="images", config={}).refusal is None
    assert json.loads(store.uploads[-1][1]) == told


def test_control_variates_leave_with_an_exact_update_and_are_logged(open_site):
    folder, store, agent = open_site
    model = safetensors.torch.load(model_file())
    controls = {CONTROL_PREFIX + name: torch.zeros_like(it) for name, it in model.items()}
    store.objects["/models/scaffold"] = safetensors.torch.save(model | controls, {AGREEMENT_KEY: json.dumps(AGREEMENT)})
    links = {"reads": {"model": f"{store.url}/models/scaffold"}, "writes": {"control": f"{store.url}/models/control"}}
    assert (
        store.ask_approved(
            agent, id="scaffold", control_variates=True, study=STUDY | {"control_variates": True}, **links
        ).refusal
        is None
    )
    sent = [safetensors.torch.load(body).keys() for _, body in store.uploads[-2:]]
    assert sent == [controls.keys(), (model | controls).keys()]
    assert [it["event"] for it in read_chain(folder / "audit.jsonl") if it.get("id") == "scaffold"].count("sent") == 2


def test_an_error_leaves_as_a_phrase_and_an_id_and_the_site_can_look_it_up(open_site):
    folder, store, agent = open_site
    reply = store.ask_approved(agent, "survey", config={"target": "name", "kind": "regression"})
    phrase, id = re.fullmatch(r"(.*); the site's log has this as error (\w{12})", reply.message).groups()
    assert (reply.refusal, phrase[:23]) == ("fatal", "its data cannot be read")
    assert f"line 2, column name: '{MARKER}-0' is not a number" in site_command(folder, "log", "--error", id)


def test_neither_the_clients_name_nor_the_model_reaches_data_that_the_options_keep_out(open_site):
    folder, store, agent = open_site
    assert store.ask_approved(agent, "count", client={"name": "old", "index": 0, "count": 1}).result.samples == 46
    store.objects["/models/nosy"] = model_file(AGREEMENT | {"features": [{"name": "name", "categories": ["x"]}]})
    reads = {"model": f"{store.url}/models/nosy"}
    assert (
        store.ask_approved(agent, run_id="nosy", config=CONFIG | {"ignore": ["name"]}, reads=reads).refusal == "fatal"
    )
    assert "the model was made to read the column name" in (folder / "errors.log").read_text()


def test_neither_a_request_nor_its_renewal_reaches_a_store_that_is_not_listed(open_site):
    _, store, agent = open_site

    async def renewed(url):
        invocations, request = Invocations(agent.function()), store.request()
        first = store.put(invocations, "renewed", request)
        await asyncio.gather(first, store.put(invocations, "renewed", request | {"links": {"writes": {"update": url}}}))
        return json.loads(store.answers[-1])

    with coordinator() as other:
        for way, name in (("reads", "model"), ("writes", "update"), ("reads", "frozen"), ("writes", "frozen")):
            assert store.ask(agent, **{way: {name: f"{other.url}/models/x"}}).message.startswith("policy.stores")
        assert asyncio.run(renewed(f"{other.url}/models/x"))["message"].startswith("policy.stores")
    assert other.seen == []


def test_a_cancelled_invocation_stops_waiting_for_its_store(open_site, monkeypatch):
    _, store, agent = open_site
    monkeypatch.setattr(store, "on_upload", lambda path: 503)

    async def cancelled():
        invocations, request, uploads = Invocations(agent.function()), store.request(), len(store.uploads)
        while len(store.uploads) == uploads:
            assert (await store.put(invocations, "cut-off", request, 0.1)).status == 202
        return (await invocations.cancel("cut-off", "the coordinator")).status

    assert asyncio.run(cancelled()) == 204


def test_the_gateways_store_is_allowed_under_its_own_authority_alone(tmp_path, monkeypatch, near_trainers):
    pinned, public = trustme.CA(), trustme.CA()
    public.cert_pem.write_to_path(tmp_path / "roots.pem")
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "roots.pem"))
    for authority, refusal in ((pinned, None), (public, "store")):
        with coordinator(certificate=authority.issue_cert("127.0.0.1")) as store:
            site_folder(tmp_path, store, stores=[])
            with open_agent(tmp_path / "site", GatewayStore(store.url, pinned.cert_pem.bytes().decode())) as agent:
                assert store.ask(agent, id=str(refusal), ca=public.cert_pem.bytes().decode()).refusal == refusal


@pytest.mark.parametrize("failing", ["sent", "charged", "drawn"])
def test_no_update_leaves_unless_it_is_written_down(open_site, monkeypatch, failing):
    (_, store, agent), append = open_site, Chain.append

    def full_disk(self, fields, durable=True):
        return os.close(-1) if fields["event"] == failing else append(self, fields, durable)

    monkeypatch.setattr(Chain, "append", full_disk)
    uploads = len(store.uploads)
    assert store.ask(agent).message.startswith("its agent failed") and len(store.uploads) == uploads


def test_a_closed_site_starts_no_trainer_and_a_folder_takes_one_agent(tmp_path, store):
    before, later = trainers(), datetime.now(UTC) + timedelta(hours=2)
    with site(tmp_path, store, hours=[f"{later:%H}:00-{later:%H}:30"], timeZone="UTC") as agent:
        assert not agent.is_open() and store.ask(agent).message.startswith("policy.hours")
        assert store.ask_approved(agent, "count").message.startswith("policy.hours")
        assert trainers() == before
        with pytest.raises(InputError, match="another agent"), open_agent(tmp_path / "site"):
            pass


def test_a_trainer_that_dies_hangs_or_spoils_cuda_is_replaced_and_failures_are_limited(tmp_path, store):
    before = trainers()

    def troubled(trouble):
        return {"task": "troubled", "config": {"trouble": {"all": trouble}}}

    async def cancelled():
        invocations = Invocations(agent.function())
        await store.put(invocations, "hang", store.request("count", privacy=None, **troubled("hang")), 0.5)
        return (await invocations.cancel("hang", "the coordinator")).status

    with site(tmp_path, store, mostErrorsPerDay=2) as agent:
        store.ask(agent, "count", privacy=None, **troubled("hang"))
        approve_waiting(tmp_path / "site")
        assert asyncio.run(cancelled()) == 204 and trainers() == before
        assert store.ask_approved(agent, "count", **troubled("cuda")).message.startswith("the task failed")
        assert trainers() == before
        no_gpu = store.ask_approved(agent, "count", needs_gpu=True)
        assert no_gpu.result or "it is meant to train on a GPU, but" in no_gpu.message
        assert store.ask_approved(agent, "count", **troubled("die")).message.startswith(
            "its trainer ended unexpectedly"
        )
        assert store.ask_approved(agent, "count").message.startswith("policy.mostErrorsPerDay")


def test_a_trainer_that_dies_on_the_budget_shows_in_no_reply_and_no_cell_is_printed(tmp_path, store, capfd, caplog):
    """Not even as a cold start, in a later one."""
    first, url = Secretive().model().state_dict(), f"{store.url}/models"
    store.objects["/models/model"] = safetensors.torch.save(Troubled({}).model().state_dict())
    for layer in "01":
        store.objects[f"/models/{layer}"] = safetensors.torch.save({k: v for k, v in first.items() if k[0] == layer})
    printing = {"task": "secretive", "config": {"note": MARKER}, "reads": {"model": f"{url}/0", "frozen": f"{url}/1"}}
    with site(tmp_path, store, tasks=[{"name": "troubled"}, {"name": "secretive"}], mostErrorsPerDay=1) as agent:
        died = store.ask(agent, task="troubled", config={"trouble": {"all": "die"}})
        approved = store.ask_approved(agent, **printing)
        assert (approved.refusal, approved.cold) == (None, False)
        assert store.ask(agent, task="troubled", config={}) == died.model_copy(update={"cold": False})
        errors = tmp_path / "site" / "errors.log"
        until(lambda: f'"printed": "{MARKER}"' in errors.read_text(), "what the task has printed")
    assert "the trainer ended with code 9" in errors.read_text()
    assert "leaves as noise alone" in caplog.text
    assert "code 9" not in caplog.text
    assert MARKER not in "".join([*capfd.readouterr(), caplog.text])


@contextmanager
def serving(*options, **environment):
    (port,) = free_ports(1)
    words = [BIN / "apodotiko", "client", "serve", "--host", "127.0.0.1", "--port", str(port), *map(str, options)]

    def ask(id, request):
        url, headers = f"http://127.0.0.1:{port}/invocations/{id}", {"Authorization": f"Bearer {TOKEN}"}
        put = urllib.request.Request(url, json.dumps(request).encode(), headers, method="PUT")
        with urllib.request.urlopen(put) as it:
            return json.load(it)

    with subprocess.Popen(words, env=os.environ | {"APODOTIKO_TOKEN": TOKEN} | environment) as process:
        try:
            until(lambda: succeeds(lambda: urllib.request.urlopen(f"http://127.0.0.1:{port}/healthz").close()), "it")
            yield psutil.Process(process.pid), ask
        finally:
            process.kill()


def test_the_agent_holds_no_torch_and_its_trainer_no_token_and_stops_when_idle(tmp_path, store):
    site_folder(tmp_path, store, idleSeconds=1, threads=1)
    with serving("--folder", tmp_path / "site") as (agent, ask):
        assert not agent.children() and ask("a", store.request())["cold"]
        trainer = agent.children()[0]
        assert TOKEN not in trainer.environ().values() and trainer.environ()["OMP_NUM_THREADS"] == "1"
        assert not any("torch" in it.path or "scipy/" in it.path for it in agent.memory_maps())
        until(lambda: not agent.children(), "the trainer to stop")


def test_a_policy_holds_even_for_own_data_and_a_killed_agent_takes_its_trainer_along(tmp_path, store):
    site_folder(tmp_path, store)
    with serving("--folder", tmp_path / "site", APODOTIKO_OWN_DATA="true") as (agent, ask):
        assert ask("a", store.request(privacy=None))["refusal"] == "declined"
        approve_waiting(tmp_path / "site")
        assert ask("b", store.request(privacy=None))["refusal"] is None
        trainer = agent.children()[0]
        agent.send_signal(signal.SIGKILL)
        until(lambda: not trainer.is_running() or trainer.status() == psutil.STATUS_ZOMBIE, "the trainer to end")


def test_check_says_what_the_agent_would(tmp_path):
    write_patients(tmp_path / "data")
    folder = write_policy(tmp_path / "site", privacy={"totalEpsilon": 2.5}, stores=["https://s3.example.org/models"])

    def said(code, bucket="models", **fields):
        store = {"url": f"s3://{bucket}/runs", "endpoint": "https://s3.example.org"}
        spec = {"task": "table", "config": CONFIG, "privacy": NOISE, "store": store}
        given = {name: it for name, it in (spec | fields).items() if it is not None}
        return site_command(folder, "check", saved(tmp_path, training(**given)), code=code)

    assert all(it in said(0) for it in ("holds 2 more updates", "surveys and evaluations are exact"))
    assert all(it in said(0, privacy={"epsilon": 2}) for it in ("holds the whole training", "Approval: none is needed"))
    assert "the largest that still does is 2.5" in said(1, privacy={"epsilon": 3})
    assert "its results are exact, so they will wait until you approve" in said(0, privacy=None)
    assert "policy.mostEpochs: " in said(1, privacy=None, localTraining={"epochs": 101})
    assert "failed  Policy: policy.tasks: " in said(1, task="digits", config={})
    assert "failed  Store: policy.stores" in said(1, bucket="elsewhere")
    assert "failed  Task: spec.task.config.target" in said(1, config={})
    write_policy(folder, privacy={"totalEpsilon": 0.1}, stores=["https://s3.example.org"])
    assert "failed  Budget: policy.privacy.totalEpsilon" in said(1)
    write_policy(folder, tasks=[{"name": "table", "columns": [*COLUMNS, "ward"]}])
    assert "has no column ward" in said(1)
