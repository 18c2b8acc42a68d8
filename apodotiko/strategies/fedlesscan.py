"""FedLesScan (Elzohairy et al., 2022): rounds end at a timeout, and clients of like speed train together."""

from collections.abc import Sequence

import numpy as np

from apodotiko.engine.state import ClientState, Invocation, Update
from apodotiko.engine.strategy import Round, Strategy
from apodotiko.strategies.clustering import best_clustering

_MAX_STALENESS = 2
_REMEMBERED_MISSES = 10


def moving_average(oldest_first: Sequence[float], alpha: float) -> float:
    average = oldest_first[0] if oldest_first else 0.0
    for value in oldest_first[1:]:
        average = alpha * value + (1 - alpha) * average
    return average


def features(round: Round, clients: list[ClientState]) -> list[tuple[float, float]]:
    """Training time, and a penalty for missed rounds, both in seconds."""
    timeout = float(round.spec.strategy.round_timeout_seconds)
    times = [[fit.duration_seconds for fit in reversed(client.fits)] or [timeout] for client in clients]
    longest = max(max(durations) for durations in times)
    misses = [[number / round.number for number in client.notes.get("missed", [])] for client in clients]
    return [
        (moving_average(durations, 0.5), moving_average(missed, 0.8) * 1.5 * longest)
        for durations, missed in zip(times, misses, strict=True)
    ]


class FedLesScan(Strategy):
    def select(self, round: Round, available: list[ClientState]) -> list[ClientState]:
        tiers: tuple[list[ClientState], ...] = [], [], []
        for client in available:
            backing_off = client.notes.get("backOffThrough", 0) >= round.number
            tiers[0 if not client.invocations else 2 if backing_off else 1].append(client)
        rookies, participants, stragglers = tiers
        chosen = round.sample(rookies, round.size)
        if participants and len(chosen) < round.size:
            chosen += _by_cluster(round, participants)[: round.size - len(chosen)]
        return chosen + round.sample(stragglers, round.size - len(chosen))

    def deadline(self, round: Round) -> float:
        return round.opened_at + round.spec.strategy.round_timeout_seconds

    def closes(self, round: Round) -> bool:
        return all(invocation.round < round.number for invocation in round.running)

    def max_staleness(self, round: Round) -> int:
        return min(_MAX_STALENESS, round.spec.max_staleness)

    def weight(self, round: Round, update: Update) -> float:
        return update.samples * update.round / round.number

    def answered(self, round: Round, client: ClientState, update: Update) -> None:
        """A late answer shows a slow client and not a dead one, so the round no longer counts as missed."""
        client.notes["missed"] = [number for number in client.notes.get("missed", []) if number != update.round]
        if update.round == round.number:
            client.notes["backOff"] = client.notes["backOffThrough"] = 0

    def missed(self, round: Round, client: ClientState, invocation: Invocation) -> None:
        missed = client.notes.get("missed", [])
        if invocation.round not in missed:
            client.notes["missed"] = [*missed, invocation.round][-_REMEMBERED_MISSES:]
            client.notes["backOff"] = min(2 * client.notes.get("backOff", 0) or 1, round.spec.stop.max_rounds)
            client.notes["backOffThrough"] = invocation.round + client.notes["backOff"]

    failed = missed


def _by_cluster(round: Round, clients: list[ClientState]) -> list[ClientState]:
    points = np.array(features(round, clients))
    labels = best_clustering(points)
    clusters = sorted(set(labels.tolist()), key=lambda label: points[labels == label].sum(axis=1).mean())
    stop = round.spec.stop
    progress = max((round.number - 1) / stop.max_rounds, round.now / (stop.max_seconds or np.inf))
    first = min(len(clusters) - 1, int(progress * len(clusters)))
    turn = {label: (place - first) % len(clusters) for place, label in enumerate(clusters)}
    order = sorted(range(len(clients)), key=lambda index: (turn[labels[index]], clients[index].invocations))
    return [clients[index] for index in order]
