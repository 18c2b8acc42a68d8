"""A training in a few figures: `summary.json`."""

from typing import Any

from apodotiko.driver.by_client import by_client
from apodotiko.driver.formats import Checkpoint
from apodotiko.engine.budget import spent_epsilon
from apodotiko.engine.figures import chosen_on, published_figures
from apodotiko.engine.state.evaluating import ClientFigures
from apodotiko.transport.versions import FORMAT_VERSION


def summary_of(checkpoint: Checkpoint) -> dict[str, Any]:
    state = checkpoint.state
    figures = published_figures(state)
    unpooled, own = (figures.unpooled, figures.by_client) if figures else ({}, {})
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
        "metrics": figures.metrics if figures else {},
        "metricsSplit": figures.split if figures else None,
        "chosenOn": chosen_on(state),
        "metricRanges": {name: [it.lowest, it.highest] for name, it in unpooled.items()},
        "metricMargins": figures.margins if figures else {},
        "byClient": {name: _of_client(own[name]) for name in sorted(own)},
        "standsApart": {it.name: it.stands_apart for it in by_client(state).rows if it.stands_apart},
        "documents": state.documents if state.phase == "Succeeded" else [],
        "clientsLeftOut": figures.left_out if figures else 0,
        "seconds": state.seconds,
        "cost": state.totals.cost_usd,
        "epsilon": spent_epsilon(state),
        "delta": state.spec.privacy.delta if state.spec.privacy else None,
        "clients": len(state.clients),
        "invocations": state.totals.invocations,
        "coldStarts": state.totals.cold_starts,
        "failures": state.totals.failures,
        "selectionBias": state.selection_bias,
    }


def _of_client(own: ClientFigures) -> dict[str, Any]:
    return {"samples": own.samples, "metrics": own.metrics, "notFinite": own.not_finite, "failure": own.failure}
