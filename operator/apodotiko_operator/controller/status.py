"""Pure projections of the engine's state onto the resources' status."""

from apodotiko.driver.by_client import by_client, current_figures
from apodotiko.driver.journal import Journal
from apodotiko.engine import declines
from apodotiko.engine.budget import spent_epsilon
from apodotiko.engine.figures import chosen_on
from apodotiko.engine.stages.quorum import named
from apodotiko.engine.state import ClientState, State
from apodotiko.json_type import Json
from apodotiko.store import layout
from apodotiko.strategies.apodotiko import booster, score
from apodotiko_operator.problems import Problem, condition

ENDED = ("Succeeded", "Failed")
_MOST_CLIENTS, _MOST_METRICS_OF_CLIENT = 20, 10


def _figure(value: float | None) -> float | None:
    return None if value is None else float(f"{value:.4g}")


def _metric(value: float) -> float:
    return float(f"{value:.6g}")


def _present(fields: Json) -> Json:
    return {name: value for name, value in fields.items() if value not in (None, "", {}, [])}


def evaluated_figures(state: State) -> Json:
    clients = by_client(state)
    fields = {"byClient": clients.as_json(_MOST_CLIENTS, _MOST_METRICS_OF_CLIENT) if clients.rows else None}
    if not (shown := current_figures(state)) or not shown.values:
        return _present(fields)
    return _present(
        {
            "metrics": {name: _metric(value) for name, value in shown.metrics.items()},
            "metricRanges": {name: [_metric(it.lowest), _metric(it.highest)] for name, it in shown.unpooled.items()},
            "metricsSplit": shown.split,
            "clientsLeftOut": shown.left_out or None,
            "chosenOn": chosen_on(state) if state.phase == "Succeeded" else None,
        }
        | fields
    )


def figures(journal: Journal) -> Json:
    state, location = journal.state, journal.store.location
    model = state.best.model if state.best else None if state.steps else state.model
    declined = list(declines.declining(state).items())
    key = state.published_keys[-1] if state.phase == "Succeeded" else layout.model(model.id) if model else None
    return _present(
        {
            "round": state.rounds,
            **evaluated_figures(state),
            "modelRound": model.round if model else None,
            "modelUrl": location(key) if key else None,
            "storeUrl": location(""),
            "commits": journal.commits,
            "clients": len(state.clients),
            "trainingClients": sum(fit.waiting_since is None for fit in state.fits.values()),
            "awaitingApproval": list(declines.yet_to_approve(state))[:_MOST_CLIENTS],
            "declinedBy": [{"name": name, "message": said} for name, said in declined[:_MOST_CLIENTS]],
            "invocations": state.totals.invocations,
            "coldStarts": state.totals.cold_starts,
            "failures": state.totals.failures,
            "lastFailure": state.last_failure,
            "seconds": round(state.seconds, 1),
            "costUsd": round(state.totals.cost_usd, 6),
            "epsilon": spent_epsilon(state),
        }
    )


def declines_in_the_way(state: State) -> Problem | None:
    """Names all the sites, where another problem would name the first."""
    for reason, what, said in (
        (declines.AWAITING_APPROVAL, "yet to approve the study", declines.yet_to_approve(state)),
        (declines.DECLINED, "declining the work", declines.declining(state)),
    ):
        for name, message in said.items():
            return Problem(reason, f"{what}: {named(said)}; {name}: {message}")
    return None


def trouble(state: State) -> Problem | None:
    """What the engine is waiting out between two tries."""
    is_any_running = any(it.deadline for it in (*state.fits.values(), *state.other_invocations.values()))
    if state.outage and not is_any_running and not state.fold:
        return Problem(state.outage.obstacle.reason, state.outage.obstacle.message)
    if state.training.failed_selections or any(retry.count for retry in state.retries.values()):
        return Problem("Retrying", state.last_failure)
    return None


def training_status(
    previous: Json, shown: Json, phase: str, ending: Problem | None, stall: Problem | None, generation: int, now: str
) -> Json:
    """`ending` says why the phase is Succeeded or Failed."""
    before = {it["type"]: it for it in previous.get("conditions", [])}
    conditions = []
    for type in ("Running", "Stalled", "Suspended", "Succeeded", "Failed"):
        holds = stall is not None if type == "Stalled" else type == phase
        why = (stall if type == "Stalled" else ending if holds else None) or Problem(phase, "")
        status = str(holds)
        since = before[type]["lastTransitionTime"] if before.get(type, {}).get("status") == status else now
        conditions.append(
            {"type": type, "status": status, "reason": why.reason, "message": why.message}
            | {"lastTransitionTime": since, "observedGeneration": generation}
        )
    times = {
        "startTime": previous.get("startTime", now) if "round" in shown else None,
        "completionTime": next((it["lastTransitionTime"] for it in conditions if it["type"] == phase in ENDED), None),
    }
    return shown | _present(times) | {"phase": phase, "observedGeneration": generation, "conditions": conditions}


def ending_in(written: Json) -> tuple[str, Problem] | None:
    """The phase and its reason, if this status is that of a training that has ended."""
    phase: str = written.get("phase", "")
    if phase not in ENDED:
        return None
    found = condition({"status": written}, phase)
    return phase, Problem(found.get("reason", ""), found.get("message", ""))


def client_status(client: ClientState, state: State, training: str) -> Json:
    """A field that is None is to be removed."""
    durations = [_figure(fit.duration_seconds) for fit in client.fits]
    phase = "Waiting" if client.waits_for else "Training" if client.busy else "Failed" if client.last_error else "Idle"
    return {
        "phase": phase,
        "training": training,
        "message": client.waits_for or client.last_error or None,
        "device": client.device or None,
        "samples": None if client.states_no_size else client.samples,
        "lastDurationSeconds": durations[0] if durations else None,
        "durationsSeconds": durations or None,
        "score": _figure(score(client, state.spec, state.training.notes)),
        "booster": _figure(booster(client, state.spec, state.training.notes)),
        "invocations": client.invocations,
        "failures": client.failures,
        "coldStarts": client.cold_starts,
    }
