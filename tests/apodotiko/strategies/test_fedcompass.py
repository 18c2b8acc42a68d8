"""FedCompass's scheduler against its paper's rules, with Q_min 20 and Q_max 100, and batches of 10."""

import pytest

from apodotiko.engine.events import FoldFailed
from apodotiko.engine.records import DropRecord
from tests.support.answers import fitted
from tests.support.scenario import Scenario


def compass(clients, **spec):
    return Scenario(clients, strategy={"name": "fedcompass"}, **spec)


def arrive(run, client, at, samples=500):
    fit = run.fit_of(client)
    run.step(fitted(fit.id, samples, fit.work.max_samples, 0.001), at)


def steps(run):
    return {fit.client: fit.work.max_samples // 10 for fit in run.state.fits.values()}


def group(run, client):
    return run.state.clients[client].notes["group"]


def warmed_up(clients=None, **seconds_a_step):
    run = compass(clients or list(seconds_a_step))
    for client, speed in seconds_a_step.items():
        arrive(run, client, 20 * speed)
        assert run.fold() == {client: 1}
    return run


def folded(run):
    return [update.client for update in run.state.fold.updates]


def test_a_first_fit_is_short_and_is_folded_alone_before_its_client_goes_on():
    run = compass("abc")
    assert steps(run) == {"a": 20, "b": 20, "c": 20}
    arrive(run, "a", 120)
    assert (folded(run), run.training) == (["a"], ["b", "c"])
    run.fold()
    assert (steps(run)["a"], run.fit_of("a").model.round) == (100, 1)
    assert group(run, "a") == pytest.approx([120 + 600, 120 + 1.2 * 600])


def test_clients_join_a_group_if_they_can_and_else_make_one_for_its_fastest_to_join():
    run = warmed_up(a=6, b=12, c=15, d=24, e=30)
    # b has 480 s until a's 720, and c 420. d would get 10 steps, so it aims at 840 + 6 * 100, and e joins it.
    assert steps(run) == {"a": 100, "b": 40, "c": 28, "d": 40, "e": 28}
    assert [group(run, client)[0] for client in "abcde"] == [720, 720, 720, 1440, 1440]
    for client in "cb":
        arrive(run, client, 720)
        assert run.state.fold is None and client not in run.training
    arrive(run, "a", 720)
    assert run.fold().keys() == set("abc")
    # For a, 1440 is 120 steps away, and the other group's next arrival further still. It is served first.
    assert steps(run) == {"a": 100, "b": 60, "c": 48, "d": 40, "e": 28}
    assert [group(run, client)[0] for client in "abc"] == [1320, 1440, 1440]


def test_a_new_group_has_at_least_the_least_steps():
    run = compass("ab")
    arrive(run, "a", 20)
    run.fold()
    arrive(run, "b", 119)
    run.state.clients["b"].notes["secondsPerStep"] = 50
    run.fold()
    assert (steps(run)["b"], group(run, "b")[0]) == (20, 119 + 20 * 50)


def test_a_fold_leaves_the_updates_of_other_groups_waiting_even_if_it_fails():
    run = warmed_up(a=6, b=12, c=15, d=24, e=30)
    for client in "dabc":
        arrive(run, client, 700)
    run.step(FoldFailed(run.state.fold.id, "lost"))
    run.wake()
    assert (folded(run), [it.client for it in run.state.training.updates]) == (list("abc"), ["d"])
    run.fold()
    assert run.training == list("abce")


def test_a_group_goes_on_at_its_latest_time_and_the_straggler_joins_the_next_fold():
    run = warmed_up(a=6, b=12)
    late = run.fit_of("b").id
    arrive(run, "a", 720)
    run.wake()
    assert (run.state.now, run.fold()) == (840, {"a": 1})
    arrive(run, "b", 900)
    assert (run.state.fold, run.training) == (None, ["a", "b"])
    assert run.state.clients["b"].notes["secondsPerStep"] == pytest.approx(0.9 * 660 / 40 + 0.1 * 12)
    arrive(run, "a", 1400)
    arrive(run, "b", 1400)
    assert folded(run) == ["a", "b", "b"] and run.state.fold.updates[-1].id == late


def test_updates_are_folded_even_if_all_come_late():
    run = warmed_up(a=1)
    arrive(run, "a", 1000)
    assert folded(run) == ["a"]


@pytest.mark.parametrize(
    ("spec", "shares"), [({}, [0.25, 0.75]), ({"robustness": {"method": "clip"}}, [0.5, 0.5])], ids=["plain", "guarded"]
)
def test_a_change_counts_by_its_staleness_and_its_share_and_is_never_dropped(spec, shares):
    run = compass("ab", maxStaleness=0, **spec)
    arrive(run, "a", 120, samples=100)
    run.fold()
    arrive(run, "b", 240, samples=300)
    assert run.state.fold.scale == pytest.approx(0.9 / 2**0.5 * shares[1])
    run.fold()
    arrive(run, "a", 720, samples=100)
    arrive(run, "b", 720, samples=300)
    fold = run.state.fold
    assert [fold.scale * it for it in fold.weights] == pytest.approx([0.9 / 2**0.5 * shares[0], 0.9 * shares[1]])
    assert not run.said(DropRecord)


@pytest.mark.parametrize(("samples", "trained"), [(30, 1000), (5000, 1000), (2, 200)])
def test_steps_take_the_place_of_epochs_up_to_what_a_site_allows(samples, trained):
    run = compass("a")
    arrive(run, "a", 20, samples)
    run.fold()
    work = run.fit_of("a").work
    assert work.samples_of(samples * work.epochs) == trained


def test_those_that_train_or_wait_for_their_group_are_as_many_as_a_round():
    run = compass("abcdef", clientsPerRound=2)
    arrive(run, run.training[0], 20)
    assert len(run.training) == 1
    run.fold()
    assert len(run.training) == 2
