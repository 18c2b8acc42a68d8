"""Sites, each in a network namespace that drops every inbound connection, and what can go wrong for them."""

import csv
import json
import os
import subprocess
import sys
import time
from collections import Counter
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psutil
from sklearn.datasets import load_breast_cancer

from apodotiko.driver.formats import read_checkpoint, read_entries
from apodotiko.engine.declines import ASK_AGAIN_SECONDS
from apodotiko.engine.records import EvaluationRecord, InvocationRecord, RoundRecord
from tests.support.processes import BIN, until
from tests.support.resources import flclient, training

HOSPITALS = ("cleveland", "hungarian", "va", "switzerland")
NAMES = HOSPITALS[:3]
"""Those that go through trouble."""
LOCAL_TRAINING = {
    "config": {"target": "disease", "hidden": [16]},
    "localTraining": {"epochs": 2, "batchSize": 16, "learningRate": 0.003},
}
_HEART_COLUMNS = "age sex cp trestbps chol fbs restecg thalach exang oldpeak slope ca thal"
_INBOUND = ["-P INPUT DROP", "-A INPUT -i lo -j ACCEPT", "-A INPUT -m conntrack --ctstate ESTABLISHED -j ACCEPT"]


def training_of(name, **spec):
    pods = {
        "aggregator": {"mode": "function", "cpu": "100m", "memory": "256Mi"},
        "evaluation": {"template": {"resources": {"cpu": "100m", "memory": "1Gi"}}},
    }
    return training(name, 0, task="table", **{"config": {"target": "disease"}} | pods | spec)


def resources():
    """The FLClients and a training that goes on until it is told when to stop."""
    spec = {"clientSelector": {"matchLabels": {"study": "heart"}}, "concurrencyRatio": 0.6}
    clients = [flclient(name, {"study": "heart"}, site={}) for name in NAMES]
    return [*clients, training_of("heart", stop={"maxRounds": 100_000}, **spec | LOCAL_TRAINING)]


def rows_of(name, hospitals):
    """UCI's heart disease files if their folder is given, and else a quarter of scikit-learn's breast cancer data."""
    if hospitals:
        rows = list(csv.reader(Path(hospitals, f"processed.{name}.data").read_text().split()))
        return [[*_HEART_COLUMNS.split(), "disease"], *([*row[:-1], "yes" if float(row[-1]) else "no"] for row in rows)]
    data = load_breast_cancer()
    rows = [[*values, "no" if benign else "yes"] for values, benign in zip(data.data, data.target, strict=True)]
    return [[*data.feature_names, "disease"], *rows[HOSPITALS.index(name) :: len(HOSPITALS)]]


class Network:
    """A network, and mounts, that last as long as one sleeping process. Without `stack`, the caller's own."""

    def __init__(self, stack=None):
        self.pid = None
        if stack:
            self.pid = stack.enter_context(killed(["unshare", "--net", "--mount", "sleep", "infinity"])).pid
            until(lambda: Path(f"/proc/{self.pid}/comm").read_text() == "sleep\n", "a new namespace, which needs root")
            self.run("ip", "link", "set", "lo", "up")

    def command(self, *words):
        return [*(["nsenter", f"--target={self.pid}", "--net", "--mount"] if self.pid else []), *map(str, words)]

    def run(self, *words, code=0, **options):
        done = subprocess.run(self.command(*words), capture_output=True, text=True, check=False, **options)
        assert code is None or done.returncode == code, done.stdout + done.stderr
        return done


@contextmanager
def killed(command, log=None, **options):
    with ExitStack() as stack:
        streams = dict.fromkeys(("stdout", "stderr"), stack.enter_context(log.open("a"))) if log else {}
        process = stack.enter_context(subprocess.Popen(command, **streams, **options))
        try:
            yield process
        finally:
            process.kill()


def without_proxies():
    return {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}


class Site:
    def __init__(self, name, root, hub, stack, hospitals, hosts=""):
        self.agent = None
        self.name, self.root, self._stack = name, root / name, stack
        self.folder, self.log = self.root / "site", self.root / "agent.log"
        self.environment = without_proxies() | {"APODOTIKO_SITE_FOLDER": str(self.folder)}
        self.environment |= {"APODOTIKO_CPU": "1", "OMP_NUM_THREADS": "1"}  # The sites share this machine's cores.
        (self.root / "data").mkdir(parents=True)
        with (self.root / "data" / "patients.csv").open("w", newline="") as file:
            csv.writer(file).writerows(rows_of(name, hospitals))
        self.network, first = Network(stack), 4 * HOSPITALS.index(name)
        router, self.address, link = f"10.79.0.{first + 1}", f"10.79.0.{first + 2}", f"site{first}"
        made = f"link add {link} type veth peer name uplink netns {self.network.pid}"
        hub.run("ip", "-batch", "-", input=f"{made}\naddress add {router}/30 dev {link}\nlink set {link} up")
        stack.callback(hub.run, "ip", "link", "delete", link)
        steps = f"address add {self.address}/30 dev uplink\nlink set uplink up\nroute add default via {router}"
        self.network.run("ip", "-batch", "-", input=steps)
        (self.root / "hosts").write_text(f"127.0.0.1 localhost\n{hosts}\n")
        self.network.run("mount", "--bind", self.root / "hosts", "/etc/hosts")
        for rule in _INBOUND:
            self.firewall(rule)

    def firewall(self, rule):
        self.network.run("iptables", *rule.split())

    def apodotiko(self, *words, code=0):
        done = self.network.run(BIN / "apodotiko", "site", *words, code=code, env=self.environment)
        assert "Traceback" not in done.stderr
        return done

    def join(self, invitation, code=0):
        (self.root / "invitation.json").write_text(invitation)
        return self.apodotiko("join", self.root / "invitation.json", "--data-dir", self.root / "data", code=code)

    def approve(self, training="heart"):
        """Gives the study that waited."""

        def waiting():
            return [
                it for it in json.loads(self.apodotiko("requests", "-o", "json").stdout) if it["training"] == training
            ]

        (self.study,) = until(waiting, f"{self.name} to be asked for {training}")
        self.apodotiko("approve", self.study["id"])
        return self.study

    def start(self):
        command = self.network.command(BIN / "apodotiko", "site", "run")
        self.agent = self._stack.enter_context(killed(command, self.log, env=self.environment))

    def kill(self):
        trainers = psutil.Process(self.agent.pid).children(recursive=True)
        self.agent.kill()
        self.agent.wait()
        until(lambda: not [it for it in trainers if _lives(it)], "the trainer to end with its agent")

    def status(self):
        return json.loads(self.apodotiko("status", "-o", "json", code=None).stdout)

    @contextmanager
    def cut_off(self):
        """In silence, as when a cable is cut far away."""
        for chain in ("INPUT -i", "OUTPUT -o"):
            self.firewall(f"-I {chain} uplink -j DROP")
        yield
        for chain in ("INPUT -i", "OUTPUT -o"):
            self.firewall(f"-D {chain} uplink -j DROP")

    def assert_closed_to(self, hub):
        assert not self.network.run("ss", "--listening", "--tcp", "--udp", "--no-header").stdout
        # A refusal would come from a port that the firewall lets through.
        probe = f"import socket; socket.create_connection(('{self.address}', 443), 0.3)"
        assert "TimeoutError" in hub.run(sys.executable, "-c", probe, code=1).stderr


def _lives(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class Watch:
    """Follows a running training through its store."""

    def __init__(self, store, sites, describe):
        self._store, self._sites, self._describe = store, sites, describe

    def state(self):
        stored = read_checkpoint(self._store)
        assert not stored or stored[0].state.phase == "Running", stored[0].state.message
        return stored and stored[0].state

    def until(self, condition, what):
        def logs():
            own = [f"{site.name}: {site.log.read_text()[-1500:]}" for site in self._sites if site.log.exists()]
            return "\n".join([what, *own, self._describe()])

        return until(condition, logs, every=0.5)

    def await_updates_of(self, *sites):
        """Until an update of each, from a fit that is yet to open, has been folded."""
        checkpoint = self.until(lambda: read_checkpoint(self._store), "a checkpoint")[0]
        first_id, names = checkpoint.state.next_id, {site.name for site in sites}

        def are_folded():
            self.state()
            rounds = (it for it in self._entries() if isinstance(it, RoundRecord))
            return names <= {update.client for it in rounds for update in it.updates if update.id >= first_id}

        self.until(are_folded, f"updates of {sorted(names)}")

    def await_waiting_for(self, site, cause):
        def waits():
            return (state := self.state()) and cause in state.clients[site.name].waits_for

        self.until(waits, f"the training to say of {site.name}: {cause}")

    def _entries(self):
        return read_entries(self._store, read_checkpoint(self._store)[0])


def go_through_trouble(coordinator, sites, watch):
    """`coordinator` can invite, crash and revoke, and is running. Gives the first id after the revocation."""
    a, b, c = sites
    for site in (a, b):
        site.join(invitation := coordinator.invite(site.name))
        site.start()
    assert "has been used" in c.join(invitation, code=2).stderr
    for site in (a, b):
        watch.await_waiting_for(site, "awaits approval")
        site.approve()
    watch.until(lambda: (state := watch.state()) and len(state.preparing.surveys) == 2, "two surveys")
    watch.await_waiting_for(c, "invite it")
    assert watch.state().model is None, "the first model did not wait for the third site"
    c.join(coordinator.invite(c.name))
    c.start()
    c.approve()
    watch.await_updates_of(a, b, c)
    for site in sites:
        site.assert_closed_to(coordinator.network)

    a.kill()
    assert a.status()["state"] == "stopped"
    watch.await_waiting_for(a, "not connected")
    a.start()
    watch.await_updates_of(a)

    coordinator.crash()
    watch.await_updates_of(a, b, c)

    with b.cut_off():
        watch.await_waiting_for(b, "not connected")
        watch.await_updates_of(a, c)
    watch.await_updates_of(b)

    b.apodotiko("revoke", b.study["id"])
    watch.await_waiting_for(b, "awaits approval")
    held = watch.until(lambda: (state := watch.state()).training.fold_waits_for and state, "the round to wait")
    time.sleep(2 * ASK_AGAIN_SECONDS)
    assert watch.state().rounds == held.rounds
    b.approve()
    watch.await_updates_of(b)

    coordinator.revoke(c.name)
    watch.until(lambda: c.status()["state"] == "refused", "the revoked site to hear of it")
    first_id = watch.state().next_id
    watch.await_updates_of(a, b)
    assert [site.status()["state"] for site in sites] == ["connected", "connected", "refused"]
    return first_id


def assert_came_through(state, records, sites, revoked_from_id):
    """Beyond the promise: nobody is blamed, the model has learned, and each site's own log agrees with the records."""
    assert state.phase == "Succeeded"
    answered = [it for it in records if isinstance(it, InvocationRecord) and it.client and it.outcome == "answered"]
    assert Counter(it.client for it in answered if it.action == "survey") == Counter(NAMES)
    assert not [it for it in answered if it.client == sites[2].name and it.id >= revoked_from_id]
    assert state.totals.failures == 0, state.last_failure
    best = max(it.metrics["accuracy"] for it in records if isinstance(it, EvaluationRecord))
    assert best > 0.75
    for site in sites:
        site.apodotiko("log", "--verify")
        lines = map(json.loads, (site.folder / "audit.jsonl").read_text().splitlines())
        sent = {it["to"].rpartition("/updates/")[2] for it in lines if it["event"] == "sent"}
        assert {f"{it.id}.safetensors" for it in answered if (it.client, it.action) == (site.name, "fit")} <= sent
        assert "Traceback" not in site.log.read_text()
    fits = Counter(it.client for it in answered if it.action == "fit")
    print(
        f"{state.rounds} rounds, best accuracy {best:.3f}, last {state.evaluating.latest.metrics}, updates {dict(fits)}"
    )
