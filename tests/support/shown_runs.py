"""Runs in which each client tells figures of its own, played without any training."""

from pathlib import Path

from apodotiko.actions.opening import Opening
from apodotiko.driver.formats import Checkpoint
from apodotiko.engine.records import Record
from apodotiko_tools.report.run import StoredRun
from tests.support.answers import answered, measured
from tests.support.scenario import Scenario

USUAL = {"samples": 60, "metrics": {"accuracy": 0.85, "loss": 0.45}}
FLIPPED = {"samples": 60, "metrics": {"accuracy": 0.15, "loss": 1.1}}


def better_on_validation(client, split):
    return {"samples": 60, "metrics": {"loss": 0.3 if split == "validation" else 0.5}}


def scenario(clients="abcd", rounds=2, central=False, validates=False):
    traits = {"has_central_test": central, "chooses_on_validation": validates}
    spec = {"strategy": {"name": "fedavg"}, "clientsPerRound": len(clients), "stop": {"maxRounds": rounds}}
    return Scenario(clients, traits=traits, **spec)


def play(run, rounds, openings=None, answer=lambda client, split: USUAL):
    """Every fit has the same mean loss, as when each client soon fits its own labels."""
    for _ in range(rounds):
        for fit in list(run.state.fits.values()):
            opening = Opening((openings or {}).get(fit.client, 0.45), 40)
            run.step(answered(fit, samples=300, trained_samples=300, duration_seconds=1.0, loss=0.4, opening=opening))
        run.fold()
        while asked := next((it for it in run.state.other_invocations.values() if it.action == "evaluate"), None):
            fields = answer(asked.client, run.state.evaluating.current.split) if asked.model.round else {}
            run.step(measured(asked.id, **fields))
    return run


def finished(run):
    run.step(answered(run.running("publish")))
    return run


def stored(run, folder="runs/one"):
    return StoredRun(Path(folder), Checkpoint("r", "t", run.state), run.said(Record))
