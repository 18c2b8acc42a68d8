"""The engine under secure aggregation: who is unmasked with whom, and what waits."""

import math
import random
from collections import Counter, defaultdict
from dataclasses import replace
from importlib.metadata import entry_points

import pytest

from apodotiko.engine.events import Folded, FoldFailed
from apodotiko.engine.records import DropRecord, RoundRecord, WarningRecord
from apodotiko.engine.strategy import Round
from apodotiko.reductions.interface import GroupFigures
from tests.support.scenario import Scenario

STRATEGIES = sorted(
    it.name
    for it in entry_points(group="apodotiko.strategies")
    if it.module.startswith("apodotiko.") and it.name != "scaffold"
)


def secure(clients="abcdef", strategy="apodotiko", least=3, **spec):
    settings = {"minClients": least} | spec.pop("settings", {})
    usual = {"concurrencyRatio": 0.01, "clientSelector": {}, "strategy": {"name": strategy}}
    return Scenario(clients, secureAggregation=settings, **usual | spec)


def groups(scenario):
    found = defaultdict(list)
    for update in scenario.state.fold.updates:
        found[update.group].append(update.client)
    return sorted("".join(sorted(it)) for it in found.values())


def test_a_round_closes_once_it_has_a_group_and_waits_for_nobody_else():
    scenario = secure()
    scenario.answer("ab")
    assert scenario.state.fold is None and scenario.state.training.fold_waits_for is None
    scenario.answer("c")
    assert (groups(scenario), scenario.training) == (["abc"], ["d", "e", "f"])
    assert scenario.fold() == pytest.approx(dict.fromkeys("abc", 1 / 3))


def test_staleness_discounts_apply_between_groups():
    scenario = secure(concurrencyRatio=0.5)
    scenario.answer("abcdef")
    scenario.configure(concurrencyRatio=1.0)
    scenario.fold()
    scenario.answer("abc")
    assert groups(scenario) == ["abc", "def"]
    weights = scenario.fold()
    assert weights["d"] / weights["a"] == pytest.approx(1 / math.sqrt(2))


def test_a_round_waits_for_stragglers_that_could_form_no_group_of_their_own():
    scenario = secure("abcde")
    scenario.answer("abcd")
    assert scenario.state.fold is None
    scenario.answer("e")
    assert groups(scenario) == ["abcde"]


def test_a_fold_leaves_company_for_a_straggler():
    scenario = secure("abcdef", concurrencyRatio=0.8)
    scenario.answer("abcde")
    assert groups(scenario) == ["abc"]
    scenario.fold()
    scenario.configure(concurrencyRatio=0.01)
    scenario.answer("f")
    assert groups(scenario) == ["def"]


def test_late_updates_whose_company_has_failed_are_dropped_with_the_cause():
    scenario = secure()
    scenario.answer("abc")
    scenario.fold()
    scenario.answer("de")
    scenario.refuse("f")
    why = "too few other updates of its model are left for a group"
    assert [(it.client, it.message) for it in scenario.said(DropRecord)] == [("d", why), ("e", why)]


def test_the_last_round_waits_for_a_group_of_its_own_model_without_an_alarm():
    scenario = secure(stop={"maxRounds": 2})
    scenario.answer("abc")
    scenario.fold()
    scenario.answer("def")
    assert (scenario.state.fold, scenario.state.training.fold_waits_for) == (None, None)
    scenario.answer("abc")
    assert groups(scenario) == ["abc", "def"]


def test_a_queued_fit_stays_with_its_model():
    scenario = secure()
    scenario.answer("abc")
    scenario.step(Folded(scenario.state.fold.id, queued=[scenario.fit_of("f").id]))
    assert scenario.fit_of("f").model == scenario.fit_of("e").model != scenario.state.model


def test_groups_that_keep_failing_end_the_training_and_blame_nobody():
    scenario, why = secure("abc"), "a member of the group a, b, c has failed; see the sites' logs"
    for _ in range(8):
        scenario.answer("abc")
        ids = [update.id for update in scenario.state.fold.updates]
        scenario.step(Folded(scenario.state.fold.id, deferred=ids, unused=dict.fromkeys(ids, why)))
    assert (scenario.state.reason, scenario.state.message, scenario.state.totals.failures) == ("GroupFailed", why, 0)
    assert len(scenario.said(DropRecord)) == 24


def test_a_strategy_that_sizes_each_clients_work_is_told_that_all_get_the_same():
    scenario = secure("abc", "fedcompass")
    for _ in range(2):
        for client, seconds in zip("abc", (1, 2, 4), strict=True):
            scenario.answer(client, at=scenario.state.now + seconds)
        scenario.fold()
    assert "SameWork" in [it.reason for it in scenario.said(WarningRecord)]


def test_adaptive_gives_whole_epochs_once_it_knows_the_usual_size_however_long_it_waited():
    scenario = secure("abc", "adaptive")
    scenario.answer("abc", at=60)
    ids = [update.id for update in scenario.state.fold.updates]
    scenario.step(Folded(scenario.state.fold.id, groups=[GroupFigures(ids, 600, None)]))
    assert {fit.work.max_samples for fit in scenario.state.fits.values()} == {5 * 200}


def test_a_group_that_is_too_small_brings_in_another_client_and_says_so():
    scenario = secure(strategy="fedavg", clientsPerRound=3)
    first, second, third = scenario.training
    scenario.answer([first, second])
    scenario.refuse(third)
    (other,) = scenario.training
    assert other not in (first, second, third)
    assert (
        scenario.state.training.fold_waits_for.message
        == f"a group needs updates of 3 clients and has 2; it waits for {other}"
    )
    scenario.answer([other])
    assert groups(scenario) == ["".join(sorted(first + second + other))] and not scenario.state.training.fold_waits_for


def test_a_client_that_is_away_is_waited_for_until_the_outage_is_too_long():
    scenario = secure("abc", outageTimeoutSeconds=600)
    scenario.answer("ab")
    while scenario.state.phase == "Running":
        scenario.refuse("c", "unreachable", "no route") if scenario.training else scenario.wake()
        assert scenario.state.phase != "Running" or "it waits for c" in scenario.state.training.fold_waits_for.message
    assert (scenario.state.reason, scenario.state.totals.failures) == ("OutageTimeout", 0)


@pytest.mark.parametrize("kind", ["error", "empty"])
def test_clients_that_can_never_fill_a_group_end_the_training(kind):
    scenario = secure("abc")
    scenario.answer("ab")
    for _ in range(20):
        if scenario.state.phase == "Running":
            scenario.refuse("c", kind) if scenario.training else scenario.wake()
    assert scenario.state.reason == "TooFewClients" and "fewer than 3 clients deliver" in scenario.state.message


def test_too_small_a_fleet_trains_nobody_until_it_grows():
    scenario = secure("ab")
    assert (
        not scenario.training
        and "minClients is 3, and the fleet has 2" in scenario.state.training.fold_waits_for.message
    )
    scenario.configure("abc")
    assert scenario.training == ["a", "b", "c"] and not scenario.state.training.fold_waits_for


def test_a_helper_that_is_away_stops_the_clock_and_gets_the_same_group_again():
    scenario = secure(strategy="fedbuff", outageTimeoutSeconds=7200)
    scenario.answer("abc")
    first = {update.id: update.group for update in scenario.state.fold.updates}
    while scenario.state.now < 3600:
        scenario.step(FoldFailed(scenario.state.fold.id, "the helper cannot be reached", is_unavailable=True))
        scenario.answer(scenario.training)
        scenario.wake()
        assert first.items() <= {update.id: update.group for update in scenario.state.fold.updates}.items()
        assert Counter(update.group for update in scenario.state.fold.updates)[min(first.values())] == 3
    assert scenario.state.training.fold_waits_for.reason == "HelperUnavailable" and scenario.state.seconds < 10
    assert scenario.state.totals.invocations < 10
    scenario.fold()
    assert (scenario.state.rounds, scenario.state.training.fold_waits_for, scenario.state.totals.failures) == (
        1,
        None,
        0,
    )


def test_the_rest_of_a_broken_group_goes_back_in_line():
    scenario = secure("abcd", clientsPerRound=3)
    scenario.answer(scenario.training)
    a, b, c = (update.id for update in scenario.state.fold.updates)
    scenario.step(Folded(scenario.state.fold.id, {a: "it is cut short"}, deferred=[b, c]))
    scenario.answer(scenario.training)
    assert {b, c} < {it.id for it in scenario.state.fold.updates}
    assert [it.id for it in scenario.said(DropRecord)] == [a]


def test_members_share_what_their_groups_sum_has_told():
    scenario = secure(concurrencyRatio=0.5)
    scenario.answer("abcdef")
    scenario.configure(concurrencyRatio=1.0)
    scenario.fold()
    scenario.answer("abc")
    ids = [update.id for update in scenario.state.fold.updates]
    told = [GroupFigures(ids[:3], 30, 0.5), GroupFigures(ids[3:], 600, None)]
    scenario.step(Folded(scenario.state.fold.id, groups=told))
    late, *_, fresh = scenario.said(RoundRecord)[1].updates
    assert (late.samples, fresh.samples, scenario.state.clients["a"].samples) == (10, 200, 200)
    assert fresh.weight / late.weight == pytest.approx(20 * math.sqrt(2))


def test_a_round_that_does_not_fit_32_bits_is_done_again_with_64_and_blames_nobody():
    scenario = secure("abc")
    scenario.answer("abc")
    ids = [update.id for update in scenario.state.fold.updates]
    scenario.step(Folded(scenario.state.fold.id, deferred=ids, cut=ids))
    assert scenario.state.preparing.sizes.has_wide_masks
    assert [(it.id, it.reason) for it in scenario.said(DropRecord)] == [(id, "unused") for id in ids]
    assert scenario.state.totals.failures == 0
    assert sorted((it.client, it.round) for it in scenario.state.fits.values()) == [(it, 1) for it in "abc"]


def test_a_spent_privacy_budget_ends_a_training_whose_last_group_cannot_fill():
    privacy = {"clipNorm": 1, "noiseMultiplier": 1, "noise": "client", "maxEpsilon": 5}
    scenario = secure("abcd", privacy=privacy, clientsPerRound=3, requireEveryClient=False)
    scenario.answer(scenario.training)
    scenario.fold()
    scenario.answer(scenario.training)
    assert scenario.state.reason == "PrivacyBudget"


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize(("fleet", "least"), [(3, 3), (7, 2), (50, 4)])
def test_every_group_is_valid_and_final_whatever_happens(strategy, fleet, least):
    chance, asked = random.Random(fleet), {}
    scenario = secure([f"c{at}" for at in range(fleet)], strategy, least, concurrencyRatio=0.5)
    state = scenario.state
    for _ in range(100 * fleet):
        if state.rounds == 8:
            return
        if state.fold and (not state.fits or chance.random() < 0.3):
            members = defaultdict(list)
            for update, weight in zip(state.fold.updates, state.fold.weights, strict=True):
                setup = update.invocation.model, update.invocation.work
                members[update.group].append((update.id, update.client, weight, setup))
            for ids, clients, discounts, setups in (zip(*group, strict=True) for group in members.values()):
                assert least <= len(set(clients)) == len(clients) <= 32
                assert len(set(setups)) == 1
                assert max(discounts) == pytest.approx(min(discounts))
                assert all(asked.setdefault(id, set(ids)) == set(ids) for id in ids)
            failure = FoldFailed(state.fold.id, "no", is_unavailable=chance.random() < 0.5)
            scenario.step(failure if chance.random() < 0.3 else Folded(state.fold.id))
        elif not state.fits:
            scenario.wake()
        elif chance.random() < 0.1:
            scenario.refuse(chance.choice(scenario.training), chance.choice(["error", "unreachable"]))
        else:
            scenario.answer([chance.choice(scenario.training)], chance.randint(10, 500), at=state.now + 0.1)
    raise AssertionError(f"the training is stuck after {state.rounds} rounds: {state.message}")


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_strategy_says_truly_whether_it_weighs_by_samples(strategy):
    scenario = secure(strategy=strategy)
    scenario.answer(scenario.training[:1])
    (update,), rule = scenario.state.training.updates, scenario.engine.rounds.strategy
    light, heavy = (rule.weight(Round(scenario.state), replace(update, samples=it)) for it in (10, 30))
    assert heavy / light == pytest.approx(3 if rule.weighs_by_samples else 1)
