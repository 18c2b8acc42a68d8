"""The operator's small picture of the cluster, kept current by watches.

Controllers read this cache instead of the API server, and it keeps only the fields that they need, so that a large
fleet costs little memory. Watches and lists arrive in any order, so an older resourceVersion never replaces a newer.
"""

import asyncio
import hashlib
import json
import math
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from weakref import WeakValueDictionary

from apodotiko.errors import InputError, presentable
from apodotiko.json_type import Json
from apodotiko.resources.client import ClientSpec, FLClient
from apodotiko.resources.problems import validated
from apodotiko_operator.cluster.adoption import is_stray, origin_of
from apodotiko_operator.cluster.bulk import bulk
from apodotiko_operator.cluster.pod_status import PodStage, SeenPod, seen_pod
from apodotiko_operator.cluster.workloads import TRAINING_UID_LABEL
from apodotiko_operator.kube import Key, key_of, version_of
from apodotiko_operator.problems import condition

See = Callable[[Json, bool], None]
"""Takes an object from a watch, and whether it has been deleted."""


@dataclass(frozen=True, slots=True)
class SeenClient:
    resource: FLClient
    pool: str | None
    """The name of the training that made it, as a label's value. None for a standing client."""
    training_uid: str | None
    """Of its owner. A restored client has none until it is adopted."""
    version: int
    weight: int
    """For how many clients it counts against its namespace's limit. A pooled one counts with its training."""
    flaw: str | None
    """Why its spec is not valid, although the API server has it. `resource` then has an empty one."""


_SPECS = WeakValueDictionary[bytes, ClientSpec]()


def _shared_spec(spec: Json) -> ClientSpec:
    """The clients of a pool share one object, which goes with the last of them."""
    text = json.dumps(spec, sort_keys=True)
    key = hashlib.sha256(text.encode()).digest()
    return _SPECS.get(key) or _SPECS.setdefault(key, validated(ClientSpec, json.loads(text), ("spec",)))


def _client_of(body: Json, owner: str | None) -> tuple[FLClient, str | None]:
    slim = {key: it for key, it in body["metadata"].items() if key in ("name", "namespace", "uid", "labels")}
    if owner:  # Its pods carry this label, which must be right even before a stray is mended.
        slim["labels"] = slim.get("labels", {}) | {TRAINING_UID_LABEL: owner}
    try:
        spec, flaw = _shared_spec(body.get("spec", {})), None
    except InputError as error:
        spec, flaw = _shared_spec({}), presentable(str(error))
    whole = {"apiVersion": body["apiVersion"], "kind": "FLClient", "metadata": slim, "spec": spec}
    return validated(FLClient, whole), flaw


class View:
    def __init__(self, most_standing: float = math.inf) -> None:
        """`most_standing` is the weight of the standing clients that are kept for a namespace."""
        self.clients: dict[str, dict[str, SeenClient]] = defaultdict(dict)
        self.standing: dict[str, dict[str, FLClient]] = defaultdict(dict)
        """Those of `clients` that no training made, and that are valid."""
        self.standing_weight = Counter[str]()
        self._most_standing, self._left_out, self._left_out_earlier = most_standing, set[str](), set[str]()
        self._pools: dict[str, list[tuple[str, Callable[[str], bool]]]] = defaultdict(list)
        self.pods: dict[Key, dict[str, SeenPod]] = {}
        """By workload, then by uid."""
        self.endings: dict[Key, str | None] = {}
        """Of the Jobs that someone waits for: None while one runs, then why it failed, or nothing."""
        self.on_clients_changed: Callable[[str, bool], None] = lambda namespace, is_standing: None
        self.on_stray: Callable[[str, str], None] = lambda namespace, pool: None
        self.on_pod_changed: Callable[[SeenPod | None, SeenPod | None], None] = lambda before, now: None
        self._deleted_pods: deque[str] = deque(maxlen=1000)
        self._waiters: dict[Key, list[asyncio.Event]] = {}

    def see_client(self, body: Json, deleted: bool = False) -> None:
        (namespace, name), metadata = key_of(body), body["metadata"]
        old = self.clients[namespace].get(name)
        if old and old.version > version_of(body):
            return
        if deleted or metadata.get("deletionTimestamp"):
            self.forget_client(namespace, name)
            return
        pool, owner = origin_of(body)
        if is_stray(body):
            self.on_stray(namespace, pool or "")
        weight = 1 + bulk([body.get("spec"), metadata.get("labels")]) if pool is None else 0
        growth = weight - (old.weight if old else 0)
        if not (self._has_room(namespace, growth) if pool is None else self._is_wanted(namespace, name, pool)):
            self.forget_client(namespace, name)
            return
        resource, flaw = _client_of(body, owner)
        self.clients[namespace][name] = SeenClient(resource, pool, owner, version_of(body), weight, flaw)
        self.standing_weight[namespace] += growth
        was_standing = self.standing[namespace].pop(name, None) is not None
        if pool is None and flaw is None:
            self.standing[namespace][name] = resource
        if old is None or (old.resource, old.training_uid, old.flaw) != (resource, owner, flaw):
            self.on_clients_changed(namespace, was_standing or pool is None)

    def forget_client(self, namespace: str, name: str) -> None:
        if old := self.clients[namespace].pop(name, None):
            self.standing_weight[namespace] -= old.weight
            self.standing[namespace].pop(name, None)
            self.on_clients_changed(namespace, old.pool is None)

    @contextmanager
    def holding(self, namespace: str, pool: str, wants: Callable[[str], bool]) -> Iterator[None]:
        """Pooled clients are kept only while their training runs. `wants` adds namesakes that are in its way."""
        entry = pool, wants
        self._pools[namespace].append(entry)
        try:
            yield
        finally:
            self._pools[namespace].remove(entry)
            for name, seen in list(self.clients[namespace].items()):
                if seen.pool is not None and not self._is_wanted(namespace, name, seen.pool):
                    del self.clients[namespace][name]

    def is_overfull(self, namespace: str) -> bool:
        """Whether it has more standing clients than are kept."""
        return namespace in self._left_out or namespace in self._left_out_earlier

    def begin_listing(self) -> None:
        self._left_out_earlier |= self._left_out
        self._left_out = set()

    def end_listing(self) -> None:
        """Every client has been seen again, so a namespace that lost none of them is whole."""
        earlier, self._left_out_earlier = self._left_out_earlier, set()
        for namespace in earlier - self._left_out:
            self.on_clients_changed(namespace, True)

    def _has_room(self, namespace: str, growth: int) -> bool:
        if self.standing_weight[namespace] + growth <= self._most_standing:
            return True
        self._left_out.add(namespace)
        self.on_clients_changed(namespace, True)
        return False

    def _is_wanted(self, namespace: str, name: str, pool: str) -> bool:
        return any(pool == held or wants(name) for held, wants in self._pools[namespace])

    def see_job(self, body: Json, deleted: bool = False) -> None:
        if deleted:
            self._end(key_of(body), "its Job was deleted")
        elif (failed := condition(body, "Failed")).get("status") == "True":
            self._end(key_of(body), f"its Job failed: {failed.get('message', '')}")
        elif condition(body, "Complete").get("status") == "True":
            self._end(key_of(body), "")

    def see_pod(self, body: Json, deleted: bool = False) -> None:
        pod = seen_pod(body)
        before = self.pods.get(pod.key, {}).get(pod.uid)
        if (
            not pod.key[1]
            or pod.uid in self._deleted_pods
            or (before and before.version >= pod.version and not deleted)
        ):
            return
        if deleted:
            self.forget_pod(pod)
        else:
            self._put(replace(pod, is_leaving=True) if before and before.is_leaving else pod)
        # The Job controller takes a second or two to notice what the pod already says.
        if pod.ending is not None:
            self._end(pod.key, pod.ending)

    def forget_pod(self, pod: SeenPod) -> None:
        self._deleted_pods.append(pod.uid)
        if before := self.pods.get(pod.key, {}).pop(pod.uid, None):
            if not self.pods[pod.key]:
                del self.pods[pod.key]
            self.on_pod_changed(before, None)
            self.wake(pod.key)

    def all_pods(self) -> Iterator[SeenPod]:
        return (pod for pods in self.pods.values() for pod in pods.values())

    def pods_of(self, key: Key) -> list[SeenPod]:
        """Those that are not on their way out."""
        return [pod for pod in self.pods.get(key, {}).values() if not pod.is_leaving]

    def has_node(self, key: Key) -> bool:
        return any(pod.stage >= PodStage.SCHEDULED for pod in self.pods_of(key))

    @contextmanager
    def stopping(self, pods: list[SeenPod]) -> Iterator[None]:
        """No call takes up these pods from now on, unless the block fails to delete them."""
        self._mark(pods, is_leaving=True)
        try:
            yield
        except BaseException:
            self._mark(pods, is_leaving=False)
            raise

    @contextmanager
    def follow(self, key: Key) -> Iterator[asyncio.Event]:
        """An event that is set at all news of the object. A watch can miss some, so wait for it with a timeout."""
        news = asyncio.Event()
        self._waiters.setdefault(key, []).append(news)
        try:
            yield news
        finally:
            self._waiters[key].remove(news)
            if not self._waiters[key]:
                del self._waiters[key]

    def wake(self, key: Key) -> None:
        for news in self._waiters.get(key, ()):
            news.set()

    def _mark(self, pods: list[SeenPod], is_leaving: bool) -> None:
        for pod in pods:
            if current := self.pods.get(pod.key, {}).get(pod.uid):
                self._put(replace(current, is_leaving=is_leaving))

    def _put(self, pod: SeenPod) -> None:
        pods = self.pods.setdefault(pod.key, {})
        before, pods[pod.uid] = pods.get(pod.uid), pod
        self.on_pod_changed(before, pod)
        self.wake(pod.key)

    def _end(self, key: Key, ending: str) -> None:
        if self.endings.get(key, "") is None:
            self.endings[key] = ending
            self.wake(key)
