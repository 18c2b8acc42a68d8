import pytest

from apodotiko.engine.events import Began, Folded
from apodotiko.engine.state.shared import Timing
from apodotiko.resources.fleet import Member
from apodotiko.strategies.pacing import Pace, fixed_seconds
from tests.support.answers import fitted
from tests.support.scenario import Scenario


def adaptive(clients="abcd", **spec):
    return Scenario(clients, strategy={"name": "adaptive"}, **spec)


def answer_probes(run, seconds_by_client):
    for client, seconds in seconds_by_client.items():
        assert run.state.fold is None
        run.step(fitted(run.fit_of(client).id, 1000, 20, seconds), at=seconds + 1)


@pytest.mark.parametrize("spec", [{}, {"serverStep": {"name": "average"}}])
def test_it_probes_then_sizes_each_fit_to_half_the_measured_overhead(spec):
    run = adaptive(**spec)
    assert run.fit_of("a").work.max_samples == 20
    answer_probes(run, {"a": 0.25, "b": 0.5, "c": 1})
    run.fold(at=5)
    # A fold of 3 seconds and a transfer of 1 give each fit 2 seconds.
    assert [run.fit_of(client).work.max_samples for client in "abc"] == [160, 80, 40]


def test_no_fit_is_more_than_four_times_the_typical_one():
    run = adaptive()
    answer_probes(run, {"a": 0.001, "b": 1, "c": 1})
    run.fold(at=5)
    assert [run.fit_of(client).work.max_samples for client in "abc"] == [160, 40, 40]


def test_a_late_update_counts_for_less_and_is_not_waited_for():
    run = adaptive()
    run.play_round()
    run.answer("da", samples=7)
    run.answer("b")
    assert run.state.fold is None
    run.answer("c")
    assert run.fold() == pytest.approx({"d": 1 / 7, "a": 2 / 7, "b": 2 / 7, "c": 2 / 7})


def test_a_round_does_not_wait_for_the_share_that_has_failed():
    run = adaptive("abcdefgh")
    for client in "abcd":
        run.refuse(client)
    run.answer("ef")
    assert run.state.fold is None
    run.answer("g")
    assert run.state.fold.still_training == 1


def test_new_clients_join_a_few_at_a_time_and_everyone_gets_equal_turns():
    run = adaptive([f"c{number}" for number in range(40)], clientsPerRound=20)

    def play():
        run.answer(run.training)
        run.fold()
        return [client.invocations for client in run.state.clients.values()]

    assert [play().count(0) for _ in range(3)] == [17, 14, 11]
    turns = [play() for _ in range(20)][-1]
    assert max(turns) - min(turns) <= 1


def measured(name, hardware, fixed):
    (client,) = Scenario([name]).state.clients.values()
    client.member = Member(name, hardware)
    client.fits = [Timing(fixed + samples / 100, samples, 0) for samples in (100, 200, 400, 800)]
    return client


def test_it_finds_the_fixed_part_of_a_fit():
    assert fixed_seconds([measured("a", "gpu", 7)]) == pytest.approx(7)


def test_hardware_with_a_long_fixed_part_is_late_unless_most_of_the_fleet_has_it():
    cpus, gpus = ([measured(f"{kind}{n}", kind, fixed) for n in range(2)] for kind, fixed in (("cpu", 0), ("gpu", 7)))
    few, most = Pace([*cpus, gpus[0]], 2), Pace([cpus[0], *gpus], 2)
    assert (few.is_late(cpus[0]), few.is_late(gpus[0]), most.is_late(gpus[0])) == (False, True, False)
    assert (few.samples(cpus[0]), few.samples(gpus[1]), most.samples(cpus[0])) == pytest.approx((200, 350, 700))


def rates_after(run, losses, name="validation_loss"):
    for loss in losses:
        run.play_round(accuracy=0.5, **({} if loss is None else {name: loss}))
        run.answer(run.training)
        yield run.state.fold.server_step.learning_rate


def test_the_rate_grows_at_each_lowest_loss_and_falls_back_at_each_rise():
    grown = 1 + 0.5 / 1.2
    expected = [1, grown, 0.7 * grown, 0.7 * grown, 0.49 * grown, 0.5]
    assert list(rates_after(adaptive(), [2, 1, 3, 2, None, 9])) == pytest.approx(expected)


def test_the_test_set_does_not_steer():
    assert list(rates_after(adaptive(), [3, 2, 1, 9], "loss")) == [1, 1, 1, 1]


def rates_after_fits(run, rounds, told_by_the_fold=False):
    for losses in rounds:
        by_id = {run.fit_of(client).id: loss for client, loss in zip("ab", losses, strict=True)}
        for id, loss in by_id.items():
            run.step(fitted(id, 100, 20, 1, None if told_by_the_fold else loss))
        yield run.state.fold.server_step.learning_rate
        run.step(Folded(run.state.fold.id, losses=by_id if told_by_the_fold else {}))


FALLING = [(3, 3), (2, 2), (1, 1), (0, 0)]


@pytest.mark.parametrize("as_in_the_simulator", [False, True])
def test_with_no_validation_set_the_training_loss_steers_and_a_rise_must_exceed_its_error(as_in_the_simulator):
    rounds, grown = [(3, 3), (2, 2), (1.5, 3.5), (4, 4), (1.7e308, 1.7e308), (0, 0)], 1 + 0.5 / 1.2
    expected = [1, 1, grown, grown, 0.7 * grown, 0.7 * grown]
    assert list(rates_after_fits(adaptive("ab"), rounds, as_in_the_simulator)) == pytest.approx(expected)


@pytest.mark.parametrize(
    "spec",
    [
        {"start": {"validation_loss": 9}},
        {"robustness": {"method": "median"}},
        {"privacy": {"clipNorm": 1, "noiseMultiplier": 1}},
    ],
)
def test_the_training_loss_steers_neither_beside_a_validation_set_nor_a_guarded_training(spec):
    assert list(rates_after_fits(adaptive("ab", **spec), FALLING)) == [1, 1, 1, 1]


def test_the_rate_has_a_most():
    assert list(rates_after(adaptive(), range(50, 0, -1)))[-1] == 30


def test_an_evaluation_does_not_steer_a_private_training():
    run = adaptive(privacy={"clipNorm": 1, "noiseMultiplier": 1})
    assert list(rates_after(run, [3, 2, 1])) == [1, 1, 1]


def steps_of(run, rounds):
    for _ in range(rounds):
        run.answer(run.training)
        yield run.state.fold.server_step
        run.fold()


@pytest.mark.parametrize(
    ("layers", "rates"), [(2, [1.25 / 0.8, 1.25 / 1.8, 1.25 / 2.8]), (10, [1.25 / 4, 1.25 / 5, 1.25 / 6])]
)
def test_from_scratch_its_step_is_a_share_of_the_weights_that_falls_with_rounds_and_depth(layers, rates):
    steps = list(steps_of(adaptive(layers=layers), 130))
    assert {it.name for it in steps} == {"relative"}
    assert [it.learning_rate for it in (*steps[:3], steps[-1])] == pytest.approx([*rates, 0.01])


@pytest.mark.parametrize(
    "spec",
    [
        {"layers": 0},
        {"layers": 1},
        {"layers": 2, "robustness": {"method": "median"}},
        {"layers": 2, "privacy": {"clipNorm": 1, "noiseMultiplier": 1}},
    ],
)
def test_a_given_a_linear_or_a_guarded_model_starts_with_the_clients_own_step(spec):
    (step,) = steps_of(adaptive(**spec), 1)
    assert (step.name, step.learning_rate) == ("orthogonal", 1)


def test_from_scratch_the_work_grows_within_a_share_of_the_overhead_and_of_an_epoch():
    run, sizes = adaptive("ab", layers=2), []
    for _ in range(10):
        began = run.state.now
        for client, samples in (("a", 10_000), ("b", 100)):  # Both train 100 samples a second.
            trained = run.fit_of(client).work.max_samples
            run.step(fitted(run.fit_of(client).id, samples, trained, trained / 100), at=began + 20)
        run.fold(at=began + 22)
        sizes.append([run.fit_of(client).work.max_samples for client in "ab"])
    # The overhead is a fold of 2 seconds, and as much again for transfers.
    assert [sizes[0], sizes[1], sizes[-1]] == [[240, 40], [280, 50], [500, 130]]


def work_after(colds, layers=0):
    """A client with 100 samples waits 10 seconds in each round, then trains 10 a second. A fold takes 2 seconds."""
    run = adaptive("a", layers=layers)
    for cold in colds:
        trained = run.fit_of("a").work.max_samples
        run.step(Began(run.fit_of("a").id, cold))
        run.step(fitted(run.fit_of("a").id, 100, trained, trained / 10), at=run.state.now + 10 + trained / 10)
        run.fold(at=run.state.now + 2)
    return run.fit_of("a").work.max_samples


@pytest.mark.parametrize(
    ("colds", "samples"),
    [([True], 20), ([True, False], 20), ([True, True], 70), ([True, True, False, False], 20)],
)
def test_cold_starts_count_as_overhead_only_while_they_recur(colds, samples):
    assert work_after(colds) == samples


@pytest.mark.parametrize(("second_begins_at", "cold", "samples"), [(0, True, 20), (13, True, 140), (13, False, 20)])
def test_a_queue_for_the_cluster_counts_as_overhead_from_the_first_round(second_begins_at, cold, samples, monkeypatch):
    monkeypatch.setattr(Scenario, "begins_at_once", lambda self, invocation: invocation.action != "fit")
    run = adaptive("ab")
    first, second = (run.fit_of(client).id for client in "ab")
    events = [(0, Began(first, True)), (second_begins_at, Began(second, cold))]
    events += [(12, fitted(first, 1000, 20, 2)), (26, fitted(second, 1000, 20, 2))]
    for at, event in sorted(events, key=lambda it: it[0]):
        run.step(event, at=at)
    run.fold(at=28)
    # The fold and the transfers take 2 seconds each, and the turn 24. A client trains 10 samples a second.
    assert run.fit_of("a").work.max_samples == samples


def test_from_scratch_a_share_of_an_epoch_does_not_limit_fits_that_start_cold():
    # Round 4 has 0.8 of an overhead of 14 seconds, which is more than 0.6 epochs.
    assert work_after([True] * 3, layers=2) == 110


def test_it_resumes_from_the_notes_of_format_1():
    run = adaptive()
    run.state.training.notes.clear()
    run.state.training.notes.update(invoked=4, budget=8.0, fixed={}, typical={}, closedAt=0.0)
    run.play_round()
    assert (run.state.rounds, run.training) == (1, list("abcd"))
