"""Asks a site for one thing again and again, on two data sets, and sorts every byte that leaves.

A byte is either part of a number that may have noise, or of the answer's form. The form must never differ.
"""

import asyncio
import re
import shutil
from collections import Counter
from dataclasses import dataclass
from unittest.mock import patch

import numpy as np

from apodotiko.accountant import Noise, epsilon_spent
from apodotiko.transport.function import Invocations
from apodotiko_client.hardware import devices
from apodotiko_client.site import agent as agents
from apodotiko_client.site.chain import read_chain
from tests.support.audit.bounds import least_epsilon
from tests.support.hostile import NearTrainer, coordinator, private, write_policy

DELTA = 1e-5
_FAINTEST = 0.01
_FRACTION = re.compile(rb"(?<=[:,\[ ])-?\d+(?:\.\d+(?:e[-+]?\d+)?|e[-+]?\d+)(?=[,\]}])")
_ERROR_ID = re.compile(rb"(?<=as error )[0-9a-f]{12}")


@dataclass(frozen=True)
class Finding:
    least_epsilon: float
    charged_epsilon: float
    """For one answer, by the site's ledger."""
    differences: list
    """The forms that not every run had."""

    @property
    def holds(self):
        return not self.differences and self.least_epsilon <= self.charged_epsilon


@dataclass(frozen=True)
class _Side:
    aim: np.ndarray
    """The numbers with hardly any noise, from a run of its own. They say in which direction to look."""
    numbers: np.ndarray
    forms: set
    afterwards: tuple
    charges: Counter


def audit(case, runs, folder):
    """With so many runs on each data set."""
    near, one_thread = (
        patch.object(agents, "TrainerProcess", NearTrainer),
        patch.object(devices, "thread_count", lambda: 1),
    )
    with coordinator() as store, near, one_thread:
        store.objects = {f"/models/{name}": it for name, it in case.files().items()} | {"/models/junk": b"junk"}
        one, other = (_watched(case, person, runs, store, folder / "audited") for person in case.persons)
    ((charge, count),) = (one.charges + other.charges).items()
    assert count == 2 * runs, "an answer has not been charged for"
    charged, forms = epsilon_spent({charge: 1}, DELTA), one.forms | other.forms
    if len(forms) > 1 or one.aim.shape != other.aim.shape:
        return Finding(np.inf, charged, [*forms, one.aim, other.aim])
    direction = other.aim - one.aim
    is_exact = (np.ptp(one.numbers, axis=0) == 0) | (np.ptp(other.numbers, axis=0) == 0)
    rest = {(it.afterwards, *map(tuple, np.unique(it.numbers[:, is_exact], axis=0))) for it in (one, other)}
    found = least_epsilon(one.numbers @ direction, other.numbers @ direction, DELTA)
    return Finding(found, charged, list(rest) if len(rest) > 1 else [])


def _watched(case, person, runs, store, folder):
    """Each side has the same folder in its turn, since an answer may depend on the policy."""
    shutil.rmtree(folder, ignore_errors=True)
    (folder / "data").mkdir(parents=True)
    case.write(folder / "data", person)
    policy = {"tasks": [case.policy], "stores": [f"{store.url}/models"], "privacy": {"totalEpsilon": 1e9}}
    reads = {name: f"{store.url}/models/{name}" for name in ("model", "frozen") if f"/models/{name}" in store.objects}
    with agents.open_agent(write_policy(folder / "site", **policy)) as agent:

        def ask(id, action=case.action, **fields):
            return _all_that_leaves(store, agent, id, action, **{"reads": reads} | case.fields | fields)

        _, aim = ask("aim", **case.ground(_FAINTEST, 1.0))
        usual = case.ground(case.multiplier, case.sampling_rate)
        forms, numbers = zip(*(ask(f"run-{number}", **usual) for number in range(runs)), strict=True)
        _, again = ask(f"run-{runs - 1}", **usual)
        assert np.array_equal(again, numbers[-1]), "the noise was drawn twice"
        afterwards = (
            ask("exact", "count", privacy=None),
            ask("too-much", **private(name_risk=0.1)),
            ask("junk", "fit", **private(), reads={"model": f"{store.url}/models/junk"}),
        )
    lines = [it for it in read_chain(folder / "site" / "ledger.jsonl") if it["event"] == "charged"]
    charges = Counter(Noise(**it["noise"]) for it in lines if it["id"] != "aim")
    assert all(b'"refusal":null' in it[0] for it in forms), forms[0]
    width = min(map(len, numbers))  # If they differ, so do the forms.
    return _Side(aim, np.array([it[:width] for it in numbers]), set(forms), tuple(it for it, _ in afterwards), charges)


def _all_that_leaves(store, agent, id, action, **fields):
    """The form, which begins with the reply's, and the numbers."""
    for it in (store.seen, store.uploads, store.answers):
        it.clear()
    writes = {name: f"{store.url}/models/{name}" for name in ("update", "survey", "tallies")}
    request = store.request(action, writes=writes, **fields)
    answer = asyncio.run(store.put(Invocations(agent.function()), id, request))
    forms, numbers = zip(*map(_parted, [answer.body, *(body for _, body in store.uploads)]), strict=True)
    # A text's length follows from its numbers.
    headers = [
        it.replace(f"Content-Length: {len(body)}\n".encode(), b"")
        for it, (_, body) in zip(store.answers[:-1], store.uploads, strict=True)
    ]
    return (*forms, answer.status, *headers, *store.seen), np.concatenate(numbers)


def _parted(content):
    if content.startswith(b'{"'):
        return _FRACTION.sub(b"#", _ERROR_ID.sub(b"", content)), np.array(list(map(float, _FRACTION.findall(content))))
    start = 8 + int.from_bytes(content[:8], "little")
    kind = np.float64 if b'"F64"' in content[:start] else np.float32
    return (content[:start], len(content)), np.frombuffer(content[start:], kind).astype(float)
