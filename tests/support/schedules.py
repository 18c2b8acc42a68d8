"""Runs the operator's own supervisor, controller and driver against the model cluster, with seeded faults."""

import asyncio
import json
import random
from unittest import mock
from urllib.parse import urlsplit

from apodotiko.driver import fleet_log
from apodotiko.driver.calls import Caller
from apodotiko.driver.formats import read_checkpoint
from apodotiko.driver.loop import Driver
from apodotiko.engine.events import Began, Configured, Waiting
from apodotiko.engine.records import DropRecord, RoundRecord
from apodotiko.errors import StoreError
from apodotiko.store import layout
from apodotiko_operator.context import Context
from apodotiko_operator.kube import SECRETS, Kube, KubeError
from apodotiko_operator.metrics import Metrics
from apodotiko_operator.settings import Settings
from apodotiko_operator.supervision.supervisor import Supervisor
from tests.support.fleets import rewrite_as_version_1
from tests.support.model_cluster import MemoryStore, ModelCluster
from tests.support.promise import assert_promise_kept
from tests.support.resources import training
from tests.support.virtual_time import VirtualLoop

SETTINGS = Settings(
    clientImage="client", aggregatorImage="aggregator", store={"url": "s3://models"}, allowedHosts=["helper.test"]
)


class Operator(Kube, Caller):
    """One process. All that it does to the outside passes `_guard`, which is where it dies."""

    def __init__(self, schedule):
        self._schedule, self._cluster, self._wait_seconds, self.alive = schedule, schedule.cluster, 60, True
        store = MemoryStore(self._cluster.objects, lambda *it: self._guard(*it, StoreError("away")))
        context = Context(SETTINGS, self, self, Metrics(), lambda *_: store)
        self.supervisor = Supervisor(context)
        self._handlers = {kind.plural: see for kind, see in self.supervisor.watches.items()}
        self._task = asyncio.create_task(self._lead())

    async def _lead(self):
        while True:
            try:
                await self.supervisor.resync()
            except KubeError:
                await asyncio.sleep(2)
                continue
            if self._watch not in self._cluster.watchers:
                self._cluster.watchers.append(self._watch)
                for (plural, _), body in list(self._cluster.resources.items()):
                    self._watch(plural, body, False)
            await asyncio.sleep(60)

    def _watch(self, plural, body, deleted):
        if self.alive and plural in self._handlers:
            self._schedule.deliver(lambda: self.alive and self._handlers[plural](body, deleted))

    def die(self):
        self.alive = False
        self._task.cancel()
        self.stopping = asyncio.create_task(self.supervisor.stop())

    def _guard(self, action, writes, outage):
        self._moment(writes, outage)
        result = action()
        self._moment(writes, outage)
        return result

    def _moment(self, writes, outage):
        if self.alive and writes and self._schedule.crashes_now():
            self.die()
            self._schedule.start_operator(after=self._schedule.chance.random() * 3)
        if not self.alive:
            raise asyncio.CancelledError
        is_away = self._cluster.store_is_away and isinstance(outage, StoreError)
        if is_away or self._schedule.chance.random() < self._schedule.outages:
            raise outage

    async def request(self, method, path, body=None, patch="", **query):
        await asyncio.sleep(self._schedule.chance.random() * 0.02)
        return self._guard(
            lambda: self._cluster.request(method, path, body, query), method != "GET", KubeError(0, "away")
        )

    async def secret(self, namespace, name):
        return (await self.get(SECRETS, namespace, name) or {}).get("stringData")

    async def _send(self, method, endpoint, name, body, wait_seconds):
        if not self.alive:
            raise asyncio.CancelledError
        host = urlsplit(endpoint.url).hostname.partition(".")[0]
        return await self._cluster.call(method, host, name, body, wait_seconds)


class Schedule:
    cluster_type = ModelCluster

    def __init__(self, seed, crash_at=(), calm=False, cluster=None, logs_fleet=False, migrates=False, **spec):
        """`crash_at` counts moments: one before and one after every write. `cluster` holds ModelCluster's options.

        With `logs_fleet`, even these few clients get a snapshot and a log. With `migrates`, an operator that starts
        alone finds the checkpoint as the first release would have left it.
        """
        self._logs_fleet, self._migrates = logs_fleet, migrates
        self.chance, self._crash_at, self.moments, self._calm = random.Random(seed), set(crash_at), 0, calm
        self.outages, trouble = (0, 0) if calm else (self.chance.choice([0, 0.03]), self.chance.choice([0, 0.1]))
        self._rival = not calm and self.chance.random() < 0.25
        if cluster is None and not calm:
            cluster = self.chance.choice(
                [{}, {"cores": 2}, {"quota": 2}, {"has_knative": True}, {"has_knative": True, "cores": 2}]
            )
        self.cluster, self.operators = self.cluster_type(self.chance, trouble, **cluster or {}), []
        strategy = self.chance.choice(["apodotiko", "apodotiko", "fedavg", "fedbuff"])
        self._spec = {"strategy": {"name": strategy}, "concurrencyRatio": 0.5, "maxStaleness": 1, "seed": seed} | spec
        if migrates:  # The first release's checkpoint has no place for what waiting for a client must remember.
            self._spec["requireEveryClient"] = False

    def crashes_now(self):
        self.moments += 1
        return self.moments in self._crash_at

    def deliver(self, action):
        """Once or twice, and late enough to be overtaken."""
        for _ in range(1 if self._calm else self.chance.choice([1, 1, 1, 2])):
            asyncio.get_running_loop().call_later(self.chance.choice([0, 0, 0.1, 1]) * self.chance.random(), action)

    def start_operator(self, after):
        def start():
            if self._migrates and not any(it.alive for it in self.operators):
                stored = read_checkpoint(store := MemoryStore(self.cluster.objects))
                # The first release had no place for the published figures, so they would be recorded twice.
                if stored and not stored[0].state.evaluating.published:
                    rewrite_as_version_1(store)
            self.operators.append(Operator(self))

        self._starts.append(asyncio.get_running_loop().call_later(after, start))

    @property
    def status(self):
        return self.cluster.resources["federatedtrainings", "t"].get("status", {})

    def run(self, each_second=lambda: None, seconds=3000):
        """Checks the promise, and gives the records."""
        loop, post = VirtualLoop(self.chance), Driver.post

        def unreliable_post(driver, event):
            is_ordered = isinstance(event, Configured) or (self._calm and isinstance(event, Began | Waiting))
            post(driver, event) if is_ordered else self.deliver(lambda: post(driver, event))

        most = 1 if self._logs_fleet else fleet_log.MOST_IN_CHECKPOINT
        with (
            mock.patch.object(Driver, "post", unreliable_post),
            mock.patch.object(fleet_log, "MOST_IN_CHECKPOINT", most),
        ):
            loop.run_until_complete(self._until_ended(each_second, seconds))
        loop.close()
        assert not loop.errors
        return self._check()

    async def _until_ended(self, each_second, seconds):
        self._starts = []
        self.cluster.create("federatedtrainings", training(**self._spec))
        self.start_operator(after=0)
        if self._rival:
            self.start_operator(after=self.chance.random() * 6)
        while self.status.get("phase") not in ("Succeeded", "Failed"):
            assert asyncio.get_running_loop().time() < seconds, self.status
            await asyncio.sleep(1)
            each_second()
        await asyncio.sleep(120)
        for start in self._starts:
            start.cancel()
        for operator in self.operators:
            operator.die()
        while tasks := asyncio.all_tasks() - {asyncio.current_task()}:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)

    def _check(self):
        state, records = assert_promise_kept(MemoryStore(self.cluster.objects))
        assert (state.phase, self.status["phase"], self.status["round"]) == ("Succeeded", "Succeeded", state.rounds)
        rejected = [it for it in records if isinstance(it, DropRecord) and it.reason == "rejected"]
        unlisted = [it for it in rejected if "roster" in it.message]
        # A member that leaves the roster after its group's masks were spent takes the others' updates with it.
        assert all(it in unlisted or (unlisted and "no longer whole" in it.message) for it in rejected)
        rounds = [it for it in records if isinstance(it, RoundRecord)][: state.best.model.round]
        assert (
            json.loads(self.cluster.objects[layout.PUBLISHED_MODEL])
            == [u.id for it in rounds for u in it.updates][-100:]
        )
        assert not [key for key in self.cluster.resources if key[0] in ("jobs", "services", "pods")]
        return records


def random_schedule(seed):
    chance = random.Random(f"crashes/{seed}")
    crash_at = chance.sample(range(1, 150), chance.randint(0, 6))
    return Schedule(seed, crash_at, logs_fleet=seed % 2 == 0, migrates=seed % 3 == 0)
