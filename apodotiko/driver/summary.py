"""A training in a few figures: `summary.json`."""

from typing import Any

from apodotiko.driver.formats import Checkpoint
from apodotiko.engine.budget import spent_epsilon
from apodotiko.transport.versions import FORMAT_VERSION


def summary_of(checkpoint: Checkpoint) -> dict[str, Any]:
    state = checkpoint.state
    return {
        "formatVersion": FORMAT_VERSION,
        "name": checkpoint.name,
        "strategy": state.spec.strategy.name,
        "seed": state.spec.seed,
        "phase": state.phase,
        "stopReason": state.reason,
        "message": state.message,
        "rounds": state.rounds,
        "modelRound": state.best.model.round if state.best else None,
        "metrics": state.best.metrics if state.best else {},
        "seconds": state.seconds,
        "cost": state.totals.cost_usd,
        "epsilon": spent_epsilon(state),
        "clients": len(state.clients),
        "invocations": state.totals.invocations,
        "coldStarts": state.totals.cold_starts,
        "failures": state.totals.failures,
        "selectionBias": state.selection_bias,
    }
