"""A seeded slice of the audit: no request tells two data sets apart better than the site's ledger says."""

import os
import random
from types import SimpleNamespace

import numpy as np
import pytest
from dp_accounting import get_epsilon_gaussian

from apodotiko.actions.action import ACTIONS
from apodotiko.errors import InputError
from apodotiko.tasks.table.task import Table
from apodotiko_client.agent import noise
from apodotiko_client.site.release import Release
from tests.support.audit.bounds import by_counting, by_gaussian_noise
from tests.support.audit.cases import CASES, FARTHEST, OTHERS, SAMPLED
from tests.support.audit.faults import FAULTS
from tests.support.audit.watching import DELTA, audit
from tests.support.hostile import AGREEMENT, CONFIG, NearTrainer, coordinator, private, site

REQUIRED_FIELDS = {"compare": {"rounds": 1, "metric": {"name": "accuracy", "goal": "maximize"}}}


@pytest.fixture(autouse=True)
def seeded(monkeypatch):
    draws = random.Random(0)
    monkeypatch.setattr(os, "urandom", draws.randbytes)
    monkeypatch.setattr(random, "_urandom", draws.randbytes)


@pytest.mark.parametrize("name", FARTHEST)
def test_the_farthest_persons_are_told_apart_well_but_no_better_than_was_charged(name, tmp_path):
    found = audit(CASES[name], 40, tmp_path)
    assert not found.differences
    assert found.charged_epsilon / 4 < found.least_epsilon <= found.charged_epsilon


@pytest.mark.parametrize("name", SAMPLED | OTHERS)
def test_an_odd_person_or_a_hostile_model_tells_no_more(name, tmp_path):
    found = audit(CASES[name], 6, tmp_path)
    assert not found.differences
    assert found.least_epsilon <= found.charged_epsilon


@pytest.mark.parametrize(("fault", "name"), [(fault, name) for fault, it in FAULTS.items() for name in it.cases])
def test_without_a_protection_the_bound_passes_the_charge(fault, name, tmp_path):
    with FAULTS[fault].patched():
        found = audit(CASES[name], FAULTS[fault].runs, tmp_path)
    assert found.least_epsilon > found.charged_epsilon


def test_a_name_that_leaves_without_a_threshold_is_seen(tmp_path, monkeypatch):
    monkeypatch.setattr(noise, "NormalDist", lambda: SimpleNamespace(inv_cdf=lambda risk: 10))
    found = audit(CASES["survey, table, names: a unique category and label"], 6, tmp_path)
    assert "zq7secret" in repr(found.differences)


def test_a_failure_that_shows_only_in_a_later_answer_is_seen(tmp_path, monkeypatch):
    declined = Release._declined

    def telling(release, why):
        return declined(release, why + "." * (release._site.folder / "errors.log").exists())

    monkeypatch.setattr(Release, "_declined", telling)
    assert audit(CASES["fit, whole client: a cell that stops the fit"], 6, tmp_path).differences


@pytest.mark.parametrize("action", sorted(ACTIONS.keys() - {it.action for it in FARTHEST.values()}))
def test_an_action_that_is_not_audited_is_declined_under_the_budget(action, tmp_path, monkeypatch):
    monkeypatch.setattr("apodotiko_client.site.agent.TrainerProcess", NearTrainer)
    monkeypatch.setattr(NearTrainer, "run", lambda *_: pytest.fail("the trainer has run"))
    fields = private() | REQUIRED_FIELDS.get(action, {})
    with coordinator() as store, site(tmp_path, store) as agent:
        assert store.ask(agent, action, **fields | {"noise": None}).refusal == "declined"
        assert store.ask(agent, action, **fields).message.count("noise: is for a survey, a fit or an evaluation") == 1
    assert not store.seen


def test_a_table_model_with_no_score_for_some_label_is_refused_before_any_row_is_read():
    task = Table(CONFIG)
    task.agreement = AGREEMENT | {"model": {"version": 1, "private": True, "shares": [1.0]}}
    with pytest.raises(InputError, match="one share for each label"):
        task.model()


@pytest.mark.parametrize(("bound", "part"), [(by_counting, 0.2), (by_gaussian_noise, 0.85)])
def test_a_bound_comes_near_a_known_epsilon_and_never_passes_it(bound, part):
    draws, true = np.random.default_rng(0), get_epsilon_gaussian(1 / 2, DELTA)
    found = [bound(draws.normal(0, 1, 1000), draws.normal(2, 1, 1000), DELTA) for _ in range(20)]
    assert part * true < np.median(found) <= max(found) < true
    assert bound(draws.normal(0, 1, 1000), draws.normal(0, 1, 1000), DELTA) == 0
