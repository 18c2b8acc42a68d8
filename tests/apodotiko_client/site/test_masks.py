"""Three sites that mask their updates, and a coordinator that chooses each one's model and settings."""

import json
from contextlib import ExitStack
from dataclasses import asdict

import numpy as np
import pytest
import safetensors.numpy
import safetensors.torch

from apodotiko.reductions.mean import WeightedMean
from apodotiko.secure import masked as wire
from apodotiko.secure.helper.unmasking import Helper
from apodotiko.secure.helper.vault import Vault
from apodotiko.transport.tensors import AGREEMENT_KEY, Header, Slot
from apodotiko_client.site.audit import ErrorLog
from apodotiko_client.site.folder import SiteFolder
from tests.support.hostile import AGREEMENT, model_file, private, site

pytestmark = pytest.mark.usefixtures("near_trainers")
TENSORS = safetensors.torch.load(model_file())
SHAPE = wire.lay_out(
    Header([Slot(name, "F32", tuple(it.shape)) for name, it in sorted(TENSORS.items())], {}), WeightedMean()
)[1]
OTHER_AGREEMENT = AGREEMENT | {"features": [AGREEMENT["features"][0] | {"mean": 0.0}, AGREEMENT["features"][1]]}
SGD = {"optimizer": "sgd", "batchSize": 1000, "learningRate": 0.1}


def scaled_model(factor):
    return safetensors.torch.save(
        {name: it * factor for name, it in TENSORS.items()}, {AGREEMENT_KEY: json.dumps(AGREEMENT)}
    )


class Sites:
    def __init__(self, folder, store, stack):
        self._store, self._helper = store, Helper(Vault(folder / "helper"), lambda keys: {it: it for it in keys})
        self._terms, self._count = wire.Terms(self._helper.public_key, 3, 100, 8.0), 0
        self.north, self.south, self.east = (stack.enter_context(site(folder / it, store)) for it in "nse")

    def fit(self, agent, model=None, **fields):
        """The reply, the update's header, its ticket and its integers."""
        self._count += 1
        self._store.objects["/models/model"], id = model or model_file(), f"fit-{self._count}"
        reply = self._store.ask_approved(agent, id=id, masking=asdict(self._terms), **{"local": SGD} | fields)
        assert not reply.refusal, reply.message
        body = self._store.uploads[-1][1]
        header = json.loads(body[8 : 8 + int.from_bytes(body[:8], "little")])
        proof = (header["__metadata__"][it] for it in (wire.CLIENT_KEY, wire.SEALED_SEED_KEY, wire.SIGNATURE_KEY))
        return reply, header, wire.Ticket(id, 0, *proof), safetensors.numpy.load(body)

    def unmasked(self, *fits):
        """The figures, and the changes."""
        _, headers, tickets, updates = zip(*fits, strict=True)
        group = wire.Unmasking("run", self._terms, SHAPE, headers[0]["__metadata__"][wire.SETUP_KEY], list(tickets))
        masks = b"".join(self._helper.unmask(group))
        wide = sum(it["wide"] for it in updates) - np.frombuffer(masks, "<u8", SHAPE.wide)
        narrow = sum(it["narrow"] for it in updates) - np.frombuffer(masks, "<u4", offset=8 * SHAPE.wide)
        return wire.Figures(*wide.view("<i8")), narrow.view("<i4")[: -len(TENSORS)]


@pytest.fixture
def sites(tmp_path, store):
    with ExitStack() as stack:
        yield Sites(tmp_path, store, stack)


def in_the_clear(fit):
    reply, header, *_ = fit
    fresh = dict.fromkeys((wire.SETUP_KEY, wire.SEALED_SEED_KEY, wire.SIGNATURE_KEY))
    return reply, header | {"__metadata__": header["__metadata__"] | fresh}


@pytest.mark.parametrize(
    ("steering", "flag", "logged"),
    [
        ({"model": scaled_model(1e4)}, "was_cut", ""),
        ({"model": scaled_model(1e30)}, "has_failed", "NaN or infinity"),
        ({"model": scaled_model(1e4), "local": SGD | {"mixedPrecision": "float16"}}, "has_failed", "overflowed"),
        (
            {"max_samples": 1, "study": {"name": "s", "clients": [], "client_count": 3, "varies_fits": True}},
            "has_failed",
            "leastCount",
        ),
    ],
)
def test_only_the_groups_sum_tells_how_a_fit_went(tmp_path, sites, steering, flag, logged):
    usual = sites.fit(sites.north)
    fits = [sites.fit(it, **steering) for it in (sites.north, sites.south, sites.east)]
    assert in_the_clear(fits[0]) == in_the_clear(usual)
    assert not any(usual[0].result.figures().values())
    assert getattr(sites.unmasked(*fits)[0], flag)
    assert logged in json.dumps(list(ErrorLog(SiteFolder(tmp_path / "n" / "site").errors).entries()))


@pytest.mark.parametrize(
    "others",
    [{"local": SGD | {"learningRate": 1e-30}}, {"model": scaled_model(0)}, {"model": model_file(OTHER_AGREEMENT)}],
)
def test_one_site_cannot_be_unmasked_with_two_that_learn_nothing(sites, others):
    north = sites.fit(sites.north)
    with pytest.raises(wire.GroupRefusedError, match="not signed"):
        sites.unmasked(north, sites.fit(sites.south, **others), sites.fit(sites.east, **others))
    figures, _ = sites.unmasked(north, sites.fit(sites.south), sites.fit(sites.east))
    assert (figures.samples, figures.has_failed) == (3 * 46, 0)


def test_a_warm_trainer_does_not_keep_the_agreement_of_an_earlier_model(sites):
    everyone, model = (sites.north, sites.south, sites.east), model_file(OTHER_AGREEMENT)
    _, first = sites.unmasked(*(sites.fit(it) for it in everyone))
    _, second = sites.unmasked(*(sites.fit(it, model) for it in everyone))
    assert np.abs(first - second).max() > 100


def test_a_sum_on_the_budget_holds_no_count_and_no_loss(sites):
    figures, _ = sites.unmasked(*(sites.fit(it, **private(0.5)) for it in (sites.north, sites.south, sites.east)))
    assert (figures.samples, bool(figures.lacks_loss), figures.has_failed) == (3, True, 0)
