"""Whatever the fleet does, in whatever order."""

import copy
import math
import random
from importlib.metadata import entry_points

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from apodotiko.driver.formats import CHECKPOINTS, Checkpoint
from apodotiko.engine.commands import StartFold
from apodotiko.engine.events import Began, Folded, FoldFailed, Refused, TimerFired, Waiting
from apodotiko.engine.machine import Engine
from apodotiko.engine.records import DropRecord, InvocationRecord, RoundRecord
from apodotiko.engine.state import Obstacle
from tests.support.answers import answered
from tests.support.scenario import Scenario

STRATEGIES = sorted(it.name for it in entry_points(group="apodotiko.strategies") if it.dist.name == "apodotiko")


def next_event(state, chance, trouble):
    choices = [*state.fits.values(), *state.other_invocations.values(), *filter(None, [state.fold])]
    if not choices or (state.timer and chance.random() < 0.02):
        assert state.timer is not None, "the training waits for nothing"
        return TimerFired(), state.timer
    picked, at, fails = chance.choice(choices), state.now + chance.random(), chance.random() < trouble
    if chance.random() < trouble / 4:
        return chance.choice([Began(picked.id), Waiting(picked.id), Waiting(picked.id, Obstacle("No", "no"))]), at
    if picked is state.fold:
        rejected = {update.id: "bad" for update in picked.updates if chance.random() < trouble}
        return (FoldFailed(picked.id, "lost") if fails else Folded(picked.id, rejected)), at
    if fails:
        return Refused(picked.id, chance.choice(["error", "busy", "store", "empty", "declined"]), "boom"), at
    samples = chance.randint(1, 1000)
    figures = {"samples": samples, "trained_samples": samples, "duration_seconds": 0.1 + chance.random()}
    return answered(picked, **figures, metrics={"accuracy": chance.random()}), at


@pytest.mark.parametrize("strategy", STRATEGIES)
@settings(max_examples=40)
@given(
    seed=st.integers(0, 1000),
    clients=st.integers(1, 12),
    per_round=st.integers(1, 15),
    ratio=st.floats(0.01, 1),
    trouble=st.sampled_from([0, 0.1, 0.5, 1]),
    mode=st.sampled_from(["central", "federated"]),
)
def test_every_run_ends_and_settles_each_update_once(strategy, seed, clients, per_round, ratio, trouble, mode):
    options = {"clientsPerRound": per_round, "concurrencyRatio": ratio, "evaluation": {"mode": mode}, "seed": seed}
    run = Scenario(
        [f"c{n}" for n in range(clients)], strategy={"name": strategy}, stop={"maxRounds": 8}, maxStaleness=2, **options
    )
    chance, history = random.Random(seed), []
    for _ in range(5000):
        if run.state.phase != "Running":
            break
        history.append(next_event(run.state, chance, trouble))
        run.step(*history[-1])
        if chance.random() < 0.2:
            run.step(chance.choice(history)[0])
        assert len(set(run.training)) == len(run.training), "a busy client was invoked"
    assert run.state.phase == "Succeeded" or (trouble and run.state.phase == "Failed" and run.state.message)
    assert all(math.isclose(sum(it.fold.weights), 1) and min(it.fold.weights) > 0 for it in run.said(StartFold))
    folded = [update for round in run.said(RoundRecord) for update in round.updates]
    accepted = [it.id for it in run.said(InvocationRecord) if (it.action, it.outcome) == ("fit", "answered")]
    assert sorted(it.id for it in folded + run.said(DropRecord)) == sorted(accepted)
    oldest = 8 if strategy in ("fedcompass", "fadas") else 2
    assert all(0 <= update.staleness <= oldest for update in folded)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_crash_after_every_step_changes_no_decision(strategy):
    steady = Scenario("abcdefgh", clientsPerRound=4, strategy={"name": strategy}, stop={"maxRounds": 10})
    crashing, chance = copy.deepcopy(steady), random.Random(1)
    while steady.state.phase == "Running":
        event = next_event(steady.state, chance, 0.1)
        crashing.state = CHECKPOINTS.validate_json(CHECKPOINTS.dump_json(Checkpoint("r", "t", crashing.state))).state
        crashing.engine = Engine(crashing.state, type(steady.engine.rounds.strategy)())
        assert crashing.step(*event) == steady.step(*event)
    assert crashing.state == steady.state and steady.state.rounds == 10


@settings(max_examples=15)
@given(seed=st.integers(0, 1000), slowness=st.floats(1, 1e4))
def test_no_client_starves(seed, slowness):
    run, last_seen = Scenario("abcdef", clientsPerRound=1, seed=seed), dict.fromkeys("abcdef", 0)
    for round in range(1, 250):
        (client,) = run.training
        last_seen[client] = round
        run.answer(client, seconds=slowness if client == "a" else 1)
        run.fold()
        # A booster of 1.2 ** 51 makes up for the slowest of these.
        assert round - min(last_seen.values()) < 90
