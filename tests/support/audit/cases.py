"""Pairs of data sets that differ in one person, each with a request that is made to tell them apart."""

import json
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from functools import partial

import safetensors.torch
import torch
from PIL import Image

from apodotiko.accountant import Noise
from apodotiko.plugins import new_task
from apodotiko.transport.tensors import AGREEMENT_KEY
from tests.support.exact import first_step_file

_ALL_HELD_OUT = 1 - 1e-9


@dataclass(frozen=True)
class Case:
    action: str
    policy: dict
    """The task's entry in the site's policy."""
    write: Callable
    """Fills a folder with everybody else, and one of the `persons`."""
    persons: tuple = ()
    config: dict = field(default_factory=dict)
    agreement: dict | None = None
    set_weights: Callable = lambda weights: None
    """The trained ones start as zeros."""
    more: dict = field(default_factory=dict)
    multiplier: float = 1.0
    sampling_rate: float = 1.0
    is_for_whole_clients: bool = False

    @property
    def fields(self):
        return {"task": self.policy["name"], "config": self.config} | self.more

    def ground(self, multiplier, sampling_rate):
        if self.is_for_whole_clients:
            return {"privacy": {"noise": "client", "noiseMultiplier": multiplier, "clipNorm": 0.001}}
        return {"privacy": {"epsilon": 8.0}, "noise": asdict(Noise(multiplier, sampling_rate, 1e-12))}

    def files(self):
        if self.action == "survey":
            return {}
        if self.more.get("algorithm") == "noisy-regression":
            return {"model": first_step_file(self.config, self.agreement, True, self.set_weights)}
        task = new_task(self.policy["name"], self.config)
        task.is_private, task.agreement = not self.is_for_whole_clients, self.agreement
        torch.manual_seed(0)
        model = task.model()
        weights = {name: torch.zeros_like(it) for name, it in model.named_parameters() if it.requires_grad}
        self.set_weights(weights)
        frozen = {name: it for name, it in model.state_dict().items() if name not in weights}
        files = {"model": safetensors.torch.save(weights, {AGREEMENT_KEY: json.dumps(self.agreement)})}
        return files | ({"frozen": safetensors.torch.save(frozen)} if frozen else {})


def _write_table(folder, rows, at=0):
    """The others' gradients add up to nothing. At the top, the person could give a reader its clues."""
    others = [f"p{it},53,{'ulm' if it < 40 else 'bonn'},2020-01-05,{'yes' if it % 2 else 'no'}" for it in range(80)]
    lines = "\n".join(["name,age,city,seen,outcome", *others[:at], *rows, *others[at:]])
    (folder / "patients.csv").write_bytes(lines.encode(errors="surrogateescape"))


_TABLE = {"name": "table", "columns": ["age", "city", "seen", "outcome"], "person": "name"}
_AGREEMENT = {
    "target": {"name": "outcome", "labels": ["no", "yes"]},
    "features": [{"name": "age", "mean": 50.0, "deviation": 3.0}, {"name": "city", "categories": ["bonn", "ulm"]}],
    "central": False,
}
_AS_AGREED_PRIVATELY = _AGREEMENT | {"model": {"version": 1, "private": True, "shares": [0.5, 0.5], "rows": 80}}
_ILL, _WELL = "x,95,ulm,2020-01-05,yes", "x,95,ulm,2020-01-05,no"
_UNLIKE = "x,20,bonn,1971-03-04,no"
_UNIQUE = "x,1e300,zq7secret,9999-99-99,zq7rare"
_UNREADABLE = ['x,"9\udcff5,ulm,,yes', "x,\0,total", "x,about 9,ulm,\udc81,yes", f"x,{'9' * 5000},ulm,,no"]
_PROBES = {
    "age": {"kind": "number", "knots": [20.0, 94.0, 95.0]},
    "city": {"kind": "text", "known": ["bonn", "ulm", "zq7secret"]},
    "seen": {"kind": "date", "knots": [1000.0, 18000.0]},
    "outcome": {"kind": "text", "known": ["no", "yes"]},
}
_NAMING = {name: {"kind": "text", "givesNames": True} for name in ("city", "outcome")}


def _table(action, one, other, options=None, **more):
    config = {"target": "outcome", "hidden": [], "testFraction": _ALL_HELD_OUT * (action == "evaluate")}
    usual = Case(action, _TABLE, _write_table, (one, other), config | (options or {}), _AGREEMENT)
    return replace(usual, **more)


def _regression(model, one, other, **more):
    config, agreement = {"target": "outcome", "model": model}, _AS_AGREED_PRIVATELY
    if model == "logistic":
        agreement = agreement | {"model": agreement["model"] | {"positive": 1}}
    else:
        config, age = config | {"target": "age"}, agreement["features"][0]
        agreement = agreement | {"target": age, "features": agreement["features"][1:]}
    fields = {"algorithm": "noisy-regression"}
    return replace(Case("fit", _TABLE, _write_table, (one, other), config, agreement, more=fields), **more)


def _without_bounds(tensors):
    tensors["coefficients"][:], tensors["turn"][:], tensors["scales"][:] = 1e200, 1e90, (1e-300, -1.0, 0, 1e300)


def _table_survey(question, one, other, options=None):
    return _table("survey", one, other, options, more={"question": question})


def _sure_of_the_old(weights):
    weights["0.weight"][:, 0] = torch.tensor([-5.0, 5.0])


def _overflowing_for_the_old(weights):
    weights["0.weight"][0, 0], weights["0.bias"][0], weights["2.weight"][:, 0] = 1e30, -1e31, 1e30


def _cancelling_for_the_old(weights):
    """Huge terms of the gradient cancel, and leave their rounding."""
    weights["0.weight"][:, 0], weights["0.bias"][:] = 1e-20, -1e-19
    weights["2.weight"][:] = 1e15 * (1 + torch.rand(64))


def _blowing_rounding_up(weights):
    """In Bonn, the second layer holds nothing but how a batch rounds otherwise than a single row. The old overflow."""
    first, second = weights["0.weight"], weights["2.weight"]
    first[0, 0], first[0, 2:4], first[1:, 2] = 2.0**126, -(2.0**126), torch.rand(63)
    second[:], weights["4.weight"][0] = 1e9 * torch.randn(64, 64), 1
    weights["2.bias"][:] = -torch.nn.functional.linear(first[None, :, 2].relu(), second, torch.zeros(64))[0]


def _write_samples(folder, rows):
    """Each row is the value of all its pixels, and its label."""
    values, labels = zip(*rows, *((0.0, it % 2) for it in range(12)), strict=True)
    pixels = torch.tensor(values).view(-1, 1, 1, 1).repeat(1, 1, 3, 3)
    torch.save((pixels, torch.tensor(labels), [*["x"] * len(rows), *map(str, range(12))]), folder / "samples.pt")


def _seeing_brightness(weights, sureness=0.0):
    weights["0.weight"][:], weights["3.weight"][1] = 1, sureness


def _own(action, one, other, **more):
    return replace(
        Case(action, {"name": "audited"}, _write_samples, (one, other), set_weights=_seeing_brightness), **more
    )


def _write_photos(folder, paths, others=20):
    """A folder within a class's is one person."""
    for number, name in enumerate([*paths, *(f"{it}/{n}.png" for it in ("cat", "dog") for n in range(others))]):
        (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
        Image.new("L", (8, 8), 255 if number < len(paths) else number - len(paths)).save(path, "PNG")
        if "broken" in name:
            path.write_bytes(path.read_bytes()[:40])


def _photos(action, one, other, **more):
    config = {"model": "test_resnet.r160_in1k", "freezeBackbone": True}
    config |= {"testFraction": _ALL_HELD_OUT * (action == "evaluate")}
    agreement = {"labels": ["cat", "dog"], "central": False, "side": 8, "mean": [0.0], "std": [0.001]}
    write = _write_photos if action == "survey" else partial(_write_photos, others=1)
    return replace(Case(action, {"name": "images"}, write, (one, other), config, agreement), **more)


def _sure_of_cats(weights):
    weights["fc.bias"][0] = 20


_HIDDEN = {"hidden": [64]}
_WHOLE = {"is_for_whole_clients": True, "more": {"local": {"optimizer": "sgd", "batchSize": 1000, "learningRate": 1.0}}}
_VISITS = [f"cat/x/{it}.png" for it in range(5)]

FARTHEST = {
    "survey, table: 30 rows changed": _table_survey({"probes": _PROBES}, [_ILL] * 30, [_UNLIKE] * 30),
    "fit, table: 30 rows changed": _table("fit", [_ILL] * 30, [_WELL] * 30),
    "fit, own model: a person changed": _own("fit", [(50.0, 0)], [(50.0, 1)]),
    "fit, whole client: a person changed": _table("fit", [_ILL], [_WELL], **_WHOLE),
    "fit, regression: 30 rows changed": _regression(
        "logistic",
        *([it.replace("95", "53")] * 30 for it in (_ILL, _WELL)),  # Where a row just keeps its full weight.
    ),
    "evaluate, table: 30 rows changed": _table("evaluate", [_ILL] * 30, [_WELL] * 30, set_weights=_sure_of_the_old),
}
"""The persons are as far apart as the noise allows for, or nearly."""
SAMPLED = {"fit, table, sampled: a person changed": _table("fit", [_ILL], [_WELL], sampling_rate=0.1)}
OTHERS = {
    "survey, table, first: a person changed": _table_survey({"isFirst": True}, [_ILL], [_UNLIKE]),
    "survey, table, first: cells that cannot be read": _table_survey({"isFirst": True}, [], _UNREADABLE),
    "survey, table, names: a unique category and label": _table_survey({"probes": _NAMING}, [], [_UNIQUE] * 30),
    "survey, table, names: options that single a cell out": _table_survey(
        {"probes": _NAMING | {"age": _PROBES["age"]}},
        [_ILL],
        [_UNIQUE],
        {
            "map": {"city": {"zq7secret": "found"}},
            "dictionary": {"fields": [{"name": "age", "constraints": {"maximum": 100}}]},
        },
    ),
    "survey, own model: a person added": _own("survey", [], [(1.0, 0)] * 30),
    "survey, images: a unique class": _photos("survey", [], [it.replace("cat", "zq7secret") for it in _VISITS]),
    "survey, images: a photo that cannot be read": _photos(
        "survey", _VISITS, ["cat/x/broken.png"], more={"question": {"known": ["cat", "dog"]}}
    ),
    "fit, table: a person added": _table("fit", [], [_ILL], agreement=_AS_AGREED_PRIVATELY),
    "fit, table: a unique label, and cells that cannot be read": _table("fit", [_ILL], [_UNIQUE, *_UNREADABLE]),
    "fit, table: a cell that overflows": _table(
        "fit", [_UNLIKE], [_ILL], _HIDDEN, set_weights=_overflowing_for_the_old
    ),
    "fit, table: terms that cancel": _table(
        "fit", [], [_ILL], _HIDDEN, set_weights=_cancelling_for_the_old, write=partial(_write_table, at=80)
    ),
    "fit, table: rounding blown up": _table(
        "fit", [], [_ILL], {"hidden": [64, 64]}, set_weights=_blowing_rounding_up, write=partial(_write_table, at=80)
    ),
    "fit, regression: a huge count, and cells that cannot be read": _regression(
        "poisson", [_ILL], ["x,1e300,ulm,,yes", *_UNREADABLE]
    ),
    "fit, regression: a step without bounds": _regression("logistic", [], [_ILL], set_weights=_without_bounds),
    "fit, own model: rows that overflow or raise": _own("fit", [(50.0, 0)], [(3e38, 1), (1.0, 9)]),
    "fit, own model, sampled: 30 rows added": _own("fit", [], [(50.0, 1)] * 30, sampling_rate=0.5),
    "fit, whole client: a cell that stops the fit": _table("fit", [_ILL], ["x,about 9,ulm,,yes"], **_WHOLE),
    "evaluate, table: a cell that overflows": _table(
        "evaluate", [_UNLIKE], [_ILL], _HIDDEN, set_weights=_overflowing_for_the_old
    ),
    "evaluate, own model: rows that overflow or raise": _own(
        "evaluate", [(50.0, 1)], [(3e38, 0), (1.0, 9)], set_weights=partial(_seeing_brightness, sureness=1.0)
    ),
}
SLOW = {
    "fit, images: five photos changed": _photos("fit", _VISITS, [it.replace("cat", "dog") for it in _VISITS]),
    "evaluate, images: a person changed": _photos("evaluate", _VISITS, ["dog/x/0.png"], set_weights=_sure_of_cats),
}
CASES = FARTHEST | SAMPLED | OTHERS | SLOW
