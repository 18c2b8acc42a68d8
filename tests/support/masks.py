"""Clients that mask given arrays, a helper with a roster, and folds of their updates through real files."""

import itertools
import json
import socket
import subprocess
from contextlib import contextmanager
from dataclasses import asdict, replace
from io import BytesIO

import numpy as np
from safetensors.numpy import load_file

from apodotiko.actions.action import Product
from apodotiko.actions.fit import FitResult
from apodotiko.algorithms.plan import FoldPlan
from apodotiko.reductions.interface import Part
from apodotiko.reductions.marks import Marks
from apodotiko.reductions.mean import WeightedMean
from apodotiko.secure import masked as wire
from apodotiko.secure import masks
from apodotiko.secure.helper.server import open_helper
from apodotiko.secure.helper.unmasking import parse_group
from apodotiko.secure.seeds import public_text
from apodotiko.secure.signing import derived_key
from apodotiko.transport.tensors import BUFFERS_KEY, STORAGE, Arrays, Header, Slot
from apodotiko_aggregator.fold import run_fold
from apodotiko_client.agent.encoding import noised_product
from apodotiko_client.agent.masking import member_of
from tests.support.processes import BIN, succeeds, until
from tests.support.requests import request_of

SECRET = b"a secret that only these tests use"
_TYPES = {np.dtype(kind): name for name, kind in STORAGE.items() if name != "BF16"}


def key_of(client):
    return derived_key(SECRET, client)


def write_roster(path, clients):
    path.write_text("".join(f"{public_text(key_of(client))} {client}\n" for client in clients))
    return path


def asking(helper):
    """As over the network, but without one."""

    @contextmanager
    def unmask(group):
        yield BytesIO(b"".join(helper().unmask(parse_group(group.encode()))))

    return unmask


@contextmanager
def serving(folder, port, *options):
    words = ["helper", "serve", "--folder", folder / "helper", "--roster", folder / "roster.txt", *options]
    with subprocess.Popen([BIN / "apodotiko", *words, "--host", "127.0.0.1", "--port", str(port)]) as process:
        try:
            until(lambda: succeeds(lambda: socket.create_connection(("127.0.0.1", port)).close()), "the helper")
            yield process
        finally:
            process.kill()


def arrays(tensors, buffers=(), unchanged=(), untrained=()):
    slots = [Slot(name, _TYPES[it.dtype], it.shape) for name, it in tensors.items()]
    marks = Marks(unchanged=frozenset(unchanged), untrained=frozenset(untrained))
    metadata = {BUFFERS_KEY: json.dumps(list(buffers))} | marks.metadata()
    return Arrays(Header(slots, metadata), lambda slot: tensors[slot.name].ravel())


class Federation:
    def __init__(self, folder, model=None, buffers=(), clients="abcdefgh", **terms):
        self.folder, self._buffers, self._numbers = folder, buffers, itertools.count(1)
        self.roster = write_roster(folder / "roster.txt", clients)
        self.restart_helper()
        usual = {"min_clients": 3, "max_weight": 10_000, "max_change": 8.0}
        self.terms = wire.Terms(self.helper.public_key, **usual | terms)
        self.tensors = model or {"w": np.zeros(5, np.float32)}
        self.model = self.save(first := arrays(self.tensors, buffers))
        self.shape = wire.lay_out(first.header, WeightedMean())[1]
        self.clients, self.setups, self.paths, self.tickets = {}, {}, {}, {}

    def restart_helper(self):
        self.helper = open_helper(self.folder / "helper", self.roster)

    def save(self, content):
        with (path := self.folder / f"{next(self._numbers)}.safetensors").open("wb") as file:
            content.write(file)
        return path

    def upload(self, client, tensors=None, samples=100, reduction=None, marks=None, loss=None, fails=False, **fields):
        """Gives the update's id. `fields` are of the terms, or of the request."""
        id, terms = next(self._numbers), {it: fields.pop(it) for it in fields.keys() & asdict(self.terms).keys()}
        hashes, usual = {"model": fields.pop("model", "the same")}, {"run_id": "run", "encoding": "deltas"}
        request = request_of("fit", masking=replace(self.terms, **terms), **usual | fields)
        exact = arrays(tensors or self.tensors, self._buffers, **marks or {})
        if request.charge:
            product = Product(FitResult(), {"update": exact})
            exact = noised_product(product, product, request).arrays["update"]
        member = member_of(request, f"run-{id}", hashes, key_of(client))
        member = member._replace(reduction=reduction or member.reduction)
        update = masks.spoiled(exact.header, member) if fails else masks.masked(exact, samples, loss, member)
        proof = (update.header.metadata[it] for it in (wire.CLIENT_KEY, wire.SEALED_SEED_KEY, wire.SIGNATURE_KEY))
        self.clients[id], self.setups[id], self.paths[id] = client, member.work.setup, self.save(update)
        self.tickets[id] = wire.Ticket(f"run-{id}", 0, *proof)
        return id

    def group(self, *members, **changes):
        """A member is an id, or a ticket. The group claims the first one's setup."""
        tickets, setup = [self.tickets.get(it, it) for it in members], self.setups[members[0]] if members else ""
        return replace(wire.Unmasking("run", self.terms, self.shape, setup, tickets), **changes)

    def sum_of(self, *ids):
        """The wide and the narrow integers, as the coordinator sees them."""
        answer = BytesIO(b"".join(self.helper.unmask(self.group(*ids))))
        masks = {it.name: np.frombuffer(answer.read(it.bytes), STORAGE[it.dtype]) for it in self.shape.slots}
        sums = (sum(load_file(self.paths[id])[name] for id in ids) - mask for name, mask in masks.items())
        return [it.view(f"<i{it.itemsize}") for it in sums]

    def plan(self, *groups, discounts=None, url=None, ca=None, **options):
        parts = [
            Part(id, self.paths[id].as_uri(), discount, self.clients[id], 0)
            for group, discount in zip(groups, discounts or [1] * len(groups), strict=True)
            for id in group
        ]
        members = [[wire.MaskedPart(id, f"run-{id}", 0) for id in group] for group in groups]
        self.out, outcome = (self.folder / f"{next(self._numbers)}.out" for _ in range(2))
        urls, masking = (
            (it.as_uri() for it in (self.model, self.out, outcome)),
            wire.Masking("run", self.terms, members, url, ca),
        )
        return FoldPlan(parts, *urls, encoding="deltas", masking=masking, **options)

    def fold(self, *groups, **options):
        """Gives the new model, if there is one; see also `.outcome`."""
        plan = FoldPlan.from_json(json.loads(json.dumps(self.plan(*groups, **options).to_json())))
        self.outcome = run_fold(plan, True, None if "url" in options else asking(lambda: self.helper))
        return load_file(self.out) if self.out.exists() else None


def noise_score(content):
    """How far the counts of byte values are from even, in standard deviations of the chi-squared test."""
    counts = np.bincount(np.frombuffer(content, np.uint8), minlength=256)
    return abs(((counts - counts.mean()) ** 2 / counts.mean()).sum() - 255) / 510**0.5
