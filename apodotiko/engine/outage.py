"""Waiting, where failing would be wrong.

A client that cannot be reached, a pod that the cluster refuses and a site outside its hours say nothing about the task,
so they count against nobody and are tried again. While nothing else can run, the training is *held up*: its clock
stands still, and only spec.outageTimeoutSeconds ends the wait.
"""

from itertools import chain

from apodotiko.actions.action import Refusal
from apodotiko.backoff import Backoff
from apodotiko.engine.declines import DECLINED
from apodotiko.engine.state import ClientState, Invocation, Obstacle, State
from apodotiko.engine.state.shared import Outage

REASONS: dict[Refusal, str] = {
    "unreachable": "ClientUnreachable",
    "declined": DECLINED,
    "store": "StoreUnavailable",
}
"""The refusals that are waited out, and what status calls each."""

WHILE_AWAY = Backoff(first_seconds=2.0, longest_seconds=60.0)
_LEAST_PATIENCE_SECONDS = 30.0
# The first model is built on the surveys that came, so a missed one is missed for good.
_SURVEY_PATIENCE_SECONDS = 120.0
_MOST_ROUNDS_OUT = 5


def note(state: State, obstacle: Obstacle, client: str | None) -> None:
    named = Obstacle(obstacle.reason, f"{client}: {obstacle.message}") if client else obstacle
    state.outage = Outage(named, state.outage.seconds if state.outage else 0.0, client)


def end(state: State) -> None:
    """Something has answered. A blocked fold or evaluator is never given up, so its wait counts anew."""
    waiting = (state.fold, next(iter(state.other_invocations.values()), None))
    state.outage = next((Outage(it.obstacle) for it in waiting if it and it.obstacle), None)


def end_of_evaluator(state: State) -> None:
    """The evaluator has measured a model, which says nothing about the clients that are away."""
    if state.outage and state.outage.client is None:
        end(state)
        blocked = next((fit for fit in state.fits.values() if fit.obstacle), None)
        if blocked and blocked.obstacle and state.outage is None:
            note(state, blocked.obstacle, blocked.client)


def patience_seconds(state: State, invocation: Invocation) -> float:
    """How long a round waits for a client that is blocked: as long as the work that would be lost has taken."""
    least = _LEAST_PATIENCE_SECONDS if state.model else _SURVEY_PATIENCE_SECONDS
    return min(max(least, invocation.running_seconds(state.now)), state.spec.invocation_timeout_seconds)


def back_off(state: State, client: ClientState, message: str) -> None:
    client.tries_away += 1
    client.waits_for = message
    client.not_before = state.now + WHILE_AWAY.pause_seconds(client.tries_away)
    if len(state.clients) > state.spec.clients_per_round:  # Its place can go to a client that answers.
        client.sits_out_through_round = state.rounds + min(client.tries_away, _MOST_ROUNDS_OUT)


def is_held_up(state: State) -> bool:
    if state.outage is None or state.spec.suspend:
        return False
    if state.fold.obstacle is None if state.fold else state.training.updates and not state.training.fold_waits_for:
        return False
    return all(it.obstacle for it in chain(state.fits.values(), state.other_invocations.values()))


def explains_failures(state: State) -> bool:
    """Whether the clients that are away may yet deliver what the others fail to."""
    away = [client for client in state.clients.values() if client.tries_away]
    return any(client.fits for client in away) or 2 * len(away) >= max(1, len(state.clients))


def deadline(state: State) -> float | None:
    if state.outage and is_held_up(state):
        return state.now + state.spec.outage_timeout_seconds - state.outage.seconds
    return None
