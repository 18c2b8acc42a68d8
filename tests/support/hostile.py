"""A site's agent, and a coordinator with a store on loopback that keeps every byte that the site sends."""

import asyncio
import itertools
import json
import random
from contextlib import contextmanager

import safetensors.torch
import torch
import yaml

from apodotiko.actions.action import Reply
from apodotiko.store.layout import PUBLISHED_MODEL
from apodotiko.tasks.table.task import Table
from apodotiko.transport.function import Invocations
from apodotiko.transport.tensors import AGREEMENT_KEY
from apodotiko_client.site.agent import open_agent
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
    tasks = [{"name": name, "anyOptions": True} for name in ("table", "troubled")]
    (folder / "policy.yaml").write_text(yaml.safe_dump({"version": 1, "dataDir": "../data", "tasks": tasks} | fields))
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
        usual = {"format_version": 3, "run_id": "run", "task": "table", "config": CONFIG}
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

    def all_that_left(self):
        return b"\n".join([*self.answers, *(path.encode() + body for path, body in self.uploads)]).lower()


@contextmanager
def coordinator(**options):
    it = Coordinator()
    with http_server(it.serve, **options) as server:
        it.url, it.seen = server.url, server.seen
        yield it


def site_folder(folder, coordinator, **fields):
    write_patients(folder / "data")
    return write_policy(folder / "site", **{"stores": [f"{coordinator.url}/models"]} | fields)


def site(folder, coordinator, **fields):
    return open_agent(site_folder(folder, coordinator, **fields))
