"""A table's survey on the budget, through a site's agent."""

import json
from dataclasses import asdict, replace

import pytest

from apodotiko.accountant import name_risk_for, noise_for
from tests.support.hostile import MARKER, ROWS, site

pytestmark = pytest.mark.usefixtures("near_trainers")
_NOISE = replace(noise_for(0.4, 8.0, 1e-5), name_risk=name_risk_for(0.4, 1e-5))
_QUESTION = {"probes": {name: {"kind": "text", "givesNames": True} for name in ("name", "note")}}


def counts_from(store, agent):
    fields = {"privacy": {"epsilon": 8.0}, "noise": asdict(_NOISE), "question": _QUESTION}
    assert store.ask(agent, "survey", **fields).refusal is None
    return json.loads(store.uploads[-1][1])["counts"]


def test_neither_an_unlisted_column_nor_a_rare_value_leaves(tmp_path, store):
    with site(tmp_path, store) as agent:
        counts = counts_from(store, agent)
    assert counts["names"] == {"note": {"none": pytest.approx(ROWS, abs=20)}}
    assert MARKER.encode() not in store.all_that_left()
