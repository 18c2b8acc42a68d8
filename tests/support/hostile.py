"""A site's agent, and a coordinator with a store on loopback that keeps every byte that the site sends."""

import asyncio
import itertools
import json
import random
import threading
from contextlib import contextmanager, suppress
from dataclasses import asdict

import safetensors.torch
import torch
import yaml
from typer.testing import CliRunner

from apodotiko.accountant import noise_for
from apodotiko.actions.action import Reply
from apodotiko.errors import InputError
from apodotiko.store.layout import PUBLISHED_MODEL
from apodotiko.tasks.table.task import Table
from apodotiko.transport.function import Invocations
from apodotiko.transport.tensors import AGREEMENT_KEY
from apodotiko_client.causes import FailureError, cause_of
from apodotiko_client.runner import JobRunner
from apodotiko_client.site.agent import open_agent
from apodotiko_client.site.approvals import Approvals
from apodotiko_client.site.folder import SiteFolder
from apodotiko_tools.cli.site_policy import commands
from tests.support.requests import body_of
from tests.support.servers import http_server

MARKER = "zq7secret"
ROWS = 57
CONFIG = {"target": "outcome", "hidden": [256]}
AGREEMENT = {
    "target": {"name": "outcome", "labels": ["no", "yes"]},
    "features": [{"name": "age", "mean": 50.0, "deviation": 10.0}, {"name": "city", "categories": ["bonn", "ulm"]}],
    "central": False,
}
NOISE = {"noise": "client", "noiseMultiplier": 5.0, "clipNorm": 1.0}
COLUMNS = ["age", "city", "outcome", "note"]
STUDY = {"name": "heart", "clients": ["north", "south"], "client_count": 2}


def private(share=0.01, epsilon=8.0, **noise):
    """A request's fields for this share of a training's budget."""
    return {"privacy": {"epsilon": epsilon}, "noise": asdict(noise_for(share, epsilon, 1e-5)) | noise}


def approve_waiting(folder):
    """As a site's administrator would. Gives the studies' ids."""
    approvals = Approvals(SiteFolder(folder))
    return [approvals.approve(it.id).id for it in approvals.waiting()]


@contextmanager
def approving(*folders):
    """Approves whatever comes to wait at these sites."""
    has_ended = threading.Event()

    def watch():
        while not has_ended.wait(0.1):
            for folder in folders:
                with suppress(InputError):  # The study has just changed.
                    approve_waiting(folder)

    (thread := threading.Thread(target=watch)).start()
    try:
        yield
    finally:
        has_ended.set()
        thread.join()


class NearTrainer:
    """A trainer in the agent's own process, since a real one takes seconds to start."""

    device, has_rested = "cpu", False

    def __init__(self, *_):
        self._runner, self._busy = JobRunner(), threading.Lock()

    def run(self, job, fetch, cancelled, out):
        try:
            with self._busy:
                return self._runner.run(job, fetch, cancelled)
        except Exception as error:
            raise FailureError(cause_of(error), repr(error)) from None

    def close(self):
        pass


def write_patients(folder):
    """Every cell that could tell who someone is holds the marker, and so do the names of files and folders."""
    draw = random.Random(1)
    rows = [
        f"{MARKER}-{row},{draw.randint(30, 70)},{'bonn' if row % 2 else 'ulm'},{'no' if row % 3 else 'yes'},"
        f"{f'{MARKER}-rare' if row < 2 else 'none'}"
        for row in range(ROWS)
    ]
    header = "name,age,city,outcome,note"
    tables = {
        ".": [header, *rows],
        # A survey passes over subfolders with such names. A coordinator may try to have them read.
        "raw": rows,
        "old": [header, *rows, f"x,{MARKER}-old,ulm,no,none"],
        "backup": [header, *rows, f"{MARKER}-short,1"],
    }
    for name, lines in tables.items():
        (folder / name).mkdir(parents=True, exist_ok=True)
        (folder / name / f"{MARKER}-export.csv").write_text("\n".join(lines))
    return folder


def model_file(agreement=AGREEMENT, config=CONFIG):
    task = Table(config)
    task.agreement = agreement
    torch.manual_seed(1)
    return safetensors.torch.save(task.model().state_dict(), {AGREEMENT_KEY: json.dumps(agreement)})


def write_policy(folder, **fields):
    folder.mkdir(exist_ok=True)
    tasks = [{"name": "table", "columns": COLUMNS}, {"name": "troubled"}]
    (folder / "policy.yaml").write_text(yaml.safe_dump({"version": 2, "dataDir": "../data", "tasks": tasks} | fields))
    return folder


class Coordinator:
    def __init__(self):
        self.objects, self.uploads, self.answers = {"/models/model": model_file()}, [], []
        self.on_upload = lambda path: None
        self._numbers = itertools.count()

    def serve(self, request, body):
        path = request.path.partition("?")[0]
        if request.command == "GET":
            return (200, {}, self.objects[path]) if path in self.objects else (404, {}, b"")
        self.uploads.append((path, body))
        self.answers.append(str(request.headers).encode())
        return self.on_upload(path) or 200, {}, b""

    def request(self, action="fit", reads=None, writes=None, **fields):
        """Whatever the action would write, it finds a link for."""
        out = f"{self.url}/models/{next(self._numbers)}?Signature=abc"
        reads = {"model": f"{self.url}/models/model"} | (reads or {})
        writes = dict.fromkeys(("update", "survey", "tallies", "model", PUBLISHED_MODEL), out) | (writes or {})
        usual = {"format_version": 3, "run_id": "run", "task": "table", "config": CONFIG, "study": STUDY}
        usual |= {"client": {"name": "north", "index": 0, "count": 1}, "encoding": "deltas", "privacy": NOISE}
        return body_of(action, reads, writes, **usual | fields)

    async def put(self, invocations, id, request, wait_seconds=120):
        answer = await invocations.put(id, json.dumps(request).encode(), wait_seconds, "the coordinator")
        self.answers.append(answer.body)
        return answer

    def ask(self, agent, action="fit", id=None, **fields):
        """As after a restart of the transport, which has forgotten every id."""

        async def once():
            request = self.request(action, **fields)
            return await self.put(Invocations(agent.function()), id or f"id-{next(self._numbers)}", request)

        return Reply.model_validate_json(asyncio.run(once()).body)

    def ask_approved(self, agent, action="fit", **fields):
        """For exact results. The administrator approves the study if it has to wait."""
        fields = {"privacy": None, "id": f"id-{next(self._numbers)}"} | fields
        if not (reply := self.ask(agent, action, **fields)).message.startswith("awaits approval"):
            return reply
        for waiting in agent.approvals.waiting():
            agent.approvals.approve(waiting.id)
        return self.ask(agent, action, **fields)

    def all_that_left(self):
        return b"\n".join([*self.answers, *(path.encode() + body for path, body in self.uploads)]).lower()


@contextmanager
def coordinator(**options):
    it = Coordinator()
    with http_server(it.serve, **options) as server:
        it.url, it.seen = server.url, server.seen
        yield it


def site_command(folder, *words, code=0):
    done = CliRunner().invoke(commands, [*map(str, words), "--folder", str(folder)], catch_exceptions=False)
    assert done.exit_code == code, done.output
    return done.output


def site_folder(folder, coordinator, **fields):
    write_patients(folder / "data")
    return write_policy(folder / "site", **{"stores": [f"{coordinator.url}/models"]} | fields)


def site(folder, coordinator, **fields):
    return open_agent(site_folder(folder, coordinator, **fields))
