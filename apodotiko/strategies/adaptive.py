"""Our own strategy: short rounds of work sized to each client, and a large server step.

A model that starts as pure chance has nothing to lose, so its first steps are as large as its weights. Any other model
starts with the clients' own step, which grows while the loss falls.
"""

import math
from collections.abc import Sequence
from statistics import fmean, median, stdev

from apodotiko.engine.state import ClientState, Invocation, Update, Work
from apodotiko.engine.stopping import VALIDATION_LOSS
from apodotiko.engine.strategy import Round, Strategy
from apodotiko.resources.learning import ServerStep
from apodotiko.strategies.pacing import Pace, transfer_seconds

# A fit may take this share of what a round costs besides: the fold, the transfers and any new start.
WORK_TO_OVERHEAD = 0.5
# From scratch, little data shows the way at first, and ever more is needed.
WORK_GROWTH, MOST_WORK_TO_OVERHEAD = 0.1, 1.25
FIRST_EPOCHS, EPOCHS_GROWTH = 0.3, 0.1
PROBE_BATCHES = 2
FOLD_AT_SHARE = 0.75
NEWCOMER_SHARE = 0.15
LATE_TURNS = 0.4
SIT_OUT_ROUNDS = 2
REMEMBERED_RESTARTS = 9

STEP = ServerStep(name="orthogonal", momentum=0.75)
STRIDE, ROUNDS_PER_LAYER, LEAST_STRIDE = 1.25, 0.4, 0.01
GROWTH, GROWTH_HALVES_AT_ROUND, FALL_BACK = 0.5, 10, 0.7
LEAST_RATE, MOST_RATE = 0.5, 30.0
_LARGEST_LOSS = 1e100


class Adaptive(Strategy):
    sends_deltas = True
    weighs_by_samples = False
    counts_random_layers = True

    def select(self, round: Round, available: list[ClientState]) -> list[ClientState]:
        """Clients take turns. New ones join a few at a time, so that no round waits for their cold starts."""
        fold_seconds = round.now - round.notes.get("closedAt", round.now)
        overhead = fold_seconds + min(transfer_seconds(round.clients.values()), fold_seconds) + _restart_seconds(round)
        growth = WORK_GROWTH * (round.number - 1) if _is_from_scratch(round) else 0
        pace = Pace(round.clients.values(), min(MOST_WORK_TO_OVERHEAD, WORK_TO_OVERHEAD + growth) * overhead)
        queue = round.sample(available, len(available))
        queue.sort(key=lambda client: client.invocations / (LATE_TURNS if pace.is_late(client) else 1))
        new, known = [it for it in queue if not it.invocations], [it for it in queue if it.invocations]
        places = max(math.ceil(NEWCOMER_SHARE * round.size), round.size - len(known))
        chosen = (new[:places] + known)[: round.size]
        prompt = [client for client in chosen if client.invocations and not pace.is_late(client)]
        round.notes["awaited"] = [client.name for client in (prompt if 2 * len(prompt) >= len(chosen) else chosen)]
        round.notes["samples"] = {client.name: pace.samples(client) for client in chosen}
        round.notes["usualSamples"] = median([it.samples for it in round.clients.values() if it.samples] or [0])
        return chosen

    def work(self, round: Round, client: ClientState) -> Work:
        batch, samples = round.spec.local_training.batch_size, round.notes["samples"].pop(client.name)
        own = client.samples or round.notes.get("usualSamples")
        if round.spec.secure_aggregation:  # Masks hide how long a fit computes, and need the same work from all.
            own = round.notes.get("usualSamples")
            samples = own * round.spec.local_training.epochs if own else 0
        if own and _is_from_scratch(round) and not _restart_seconds(round):
            samples = min(samples, own * (FIRST_EPOCHS + EPOCHS_GROWTH * (round.number - 1)))
        return Work(batch * (max(1, int(samples / batch + 0.5)) if samples else PROBE_BATCHES))

    def closes(self, round: Round) -> bool:
        awaited = set(round.notes.get("awaited", ()))
        arrived = sum(it.round == round.number and it.client in awaited for it in round.updates)
        running = sum(it.client in awaited for it in round.running)
        return arrived >= FOLD_AT_SHARE * (arrived + running)

    def weight(self, round: Round, update: Update) -> float:
        """Not by samples: a client that trained more has already made a larger change."""
        return 1 / (1 + round.number - update.round)

    def scale(self, round: Round) -> float:
        round.notes["closedAt"] = round.now  # Here, since `server_step` is not asked if the training has its own.
        return 1.0

    def server_step(self, round: Round) -> ServerStep:
        """The test set judges the target, so it never steers. Nor does any loss under privacy, as none is noised."""
        if _is_from_scratch(round):
            # The layers' changes add up, so each of many gets a smaller part.
            stride = STRIDE / (round.number - 1 + ROUNDS_PER_LAYER * round.random_layers)
            return STEP.model_copy(update={"name": "relative", "learning_rate": max(LEAST_STRIDE, stride)})
        latest, notes = round.latest, round.notes
        if latest and not round.spec.privacy and (VALIDATION_LOSS in latest.values or "validation" in notes):
            seen = notes.setdefault("validation", {"round": 0})
            if seen["round"] != latest.model.round:
                seen["round"] = latest.model.round
                _follow(round, seen, latest.model.round, latest.values.get(VALIDATION_LOSS))
        return STEP.model_copy(update={"learning_rate": round.notes.get("rate", 1.0)})

    def answered(self, round: Round, client: ClientState, update: Update) -> None:
        """Where clients take turns on a small cluster, or are not kept warm, a cold start is part of every round."""
        # A client's first start is paid only once. But one that comes after another's answer has waited for its room.
        first_answer_at = round.notes.setdefault("firstAnswerAt", round.now)
        took_its_turn = round.number == 1 and (update.invocation.began_at or 0) > first_answer_at
        if (client.fits[1:] or took_its_turn) and update.round == round.number:
            wait = round.now - round.opened_at - client.fits[0].duration_seconds if update.invocation.cold else 0.0
            round.notes["restarts"] = [max(0.0, wait), *round.notes.get("restarts", ())][:REMEMBERED_RESTARTS]

    def folded(self, round: Round, updates: Sequence[Update]) -> None:
        """With no validation set, the fits' own losses steer, unless the training does not trust its clients."""
        if "validation" in round.notes or round.spec.privacy or round.spec.robustness:
            return
        fresh = (update.loss for update in updates if update.round == round.number)
        if losses := [loss for loss in fresh if loss is not None and abs(loss) < _LARGEST_LOSS]:
            error = stdev(losses) / math.sqrt(len(losses)) if losses[1:] else 0.0
            _follow(round, round.notes.setdefault("training", {}), round.number, fmean(losses), error)

    def failed(self, round: Round, client: ClientState, invocation: Invocation) -> None:
        client.sits_out_through_round = round.number + SIT_OUT_ROUNDS


def _restart_seconds(round: Round) -> float:
    """What the usual client waits for a new start in each round. 0 if it is still warm."""
    return float(median(round.notes.get("restarts", [0.0])))


def _is_from_scratch(round: Round) -> bool:
    """Noise, or what is left of an attack, must not be raised to the size of the weights."""
    return round.random_layers > 1 and not (round.spec.privacy or round.spec.robustness or round.spec.server_step)


def _follow(round: Round, seen: dict[str, float], number: int, loss: float | None, error: float = 0.0) -> None:
    """The rate grows at each lowest loss, ever more gently, and falls back at each rise.

    Rounds have different clients, so a rise in their mean loss counts only beyond its standard `error`.
    """
    rate = round.notes.get("rate", 1.0)
    if "last" in seen:
        if loss is None or loss > seen["last"] + math.hypot(error, seen["error"]):  # None is a loss that is not finite.
            rate *= FALL_BACK
        elif loss < seen["lowest"]:
            rate *= 1 + GROWTH / (1 + number / GROWTH_HALVES_AT_ROUND)
    round.notes["rate"] = min(MOST_RATE, max(LEAST_RATE, rate))
    if loss is not None:
        seen.update(last=loss, error=error, lowest=min(loss, seen.get("lowest", loss)))
