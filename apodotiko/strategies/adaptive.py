"""Our own strategy: short rounds of work that is sized to each client's speed, folded by an adaptive step."""

import math
from collections import defaultdict
from statistics import median

from apodotiko.engine.state import ClientState, Invocation, Update, Work
from apodotiko.engine.strategy import Round, Strategy
from apodotiko.resources.learning import ServerStep

# A fit may take this many times what a round costs besides: the fold and the transfers.
WORK_TO_OVERHEAD = 2.0
FOLD_AT_SHARE = 0.8
SERVER_STEP = ServerStep(name="yogi", learningRate=0.01, momentum=0.5)
PROBE_BATCHES = 8
SIT_OUT_ROUNDS = 2


def fixed_seconds(clients: list[ClientState]) -> float:
    """What a fit on this hardware takes whatever its size: the line through the smallest and the largest fits."""
    fits = sorted((fit for client in clients for fit in client.fits), key=lambda fit: fit.trained_samples)
    ends = fits[: len(fits) // 3 + 1], fits[-(len(fits) // 3 + 1) :]
    small, large = (median(fit.trained_samples for fit in end) for end in ends)
    short, long = (median(fit.duration_seconds for fit in end) for end in ends)
    if large < 2 * small:
        return 0.0
    return min(short, max(0.0, short - small * (long - short) / (large - small)))


class Adaptive(Strategy):
    sends_deltas = True

    def select(self, round: Round, available: list[ClientState]) -> list[ClientState]:
        """Clients take turns. One that gets more done in a round has up to eight times as many."""
        self._measure(round)
        shuffled = round.sample(available, len(available))
        typical = median([client.fits[0].trained_samples for client in available if client.fits] or [1])

        def turn(client: ClientState) -> float:
            output = client.fits[0].trained_samples / typical if client.fits else 1.0
            return client.invocations / min(4.0, max(0.5, output))

        chosen = sorted(shuffled, key=turn)[: round.size]
        round.notes["invoked"] = len(chosen)
        return chosen

    def work(self, round: Round, client: ClientState) -> Work:
        batch, fixed = round.spec.local_training.batch_size, round.notes["fixed"].get(client.member.hardware, 0.0)
        if not client.fits:
            return Work(round.notes["typical"].get(client.member.hardware, PROBE_BATCHES * batch))
        return Work(batch * max(1, math.ceil(_affordable(client, fixed, round.notes["budget"]) / batch)))

    def closes(self, round: Round) -> bool:
        fresh = sum(update.round == round.number for update in round.updates)
        return fresh >= FOLD_AT_SHARE * int(round.notes["invoked"])

    def weight(self, round: Round, update: Update) -> float:
        return update.trained_samples / (1 + round.number - update.round)

    def server_step(self, round: Round) -> ServerStep:
        round.notes["closedAt"] = round.now
        return SERVER_STEP

    def failed(self, round: Round, client: ClientState, invocation: Invocation) -> None:
        client.sits_out_through_round = round.number + SIT_OUT_ROUNDS

    def _measure(self, round: Round) -> None:
        notes, by_hardware = round.notes, defaultdict(list)
        for client in round.clients.values():
            if client.fits:
                by_hardware[client.member.hardware].append(client)
        waits = [
            min(f.elapsed_seconds - f.duration_seconds for f in it.fits)
            for group in by_hardware.values()
            for it in group
        ]
        fold_seconds = round.now - notes.get("closedAt", round.now)
        notes["budget"] = WORK_TO_OVERHEAD * (fold_seconds + min(max(0.0, median(waits or [0.0])), fold_seconds))
        notes["fixed"] = {hardware: fixed_seconds(group) for hardware, group in by_hardware.items()}
        notes["typical"] = {
            hardware: math.ceil(
                median(_affordable(client, notes["fixed"][hardware], notes["budget"]) for client in group)
            )
            for hardware, group in by_hardware.items()
        }


def _affordable(client: ClientState, fixed: float, budget: float) -> float:
    """Samples in `budget` seconds. Where the fixed part takes most of that, less work would save little."""
    seconds = sum(max(fit.duration_seconds - fixed, 0.1 * fit.duration_seconds) for fit in client.fits)
    return max(1.0, max(budget - fixed, 0.5 * fixed) * sum(fit.trained_samples for fit in client.fits) / seconds)
