"""When a tuning run is too far behind to go on, and which of two such runs is the better."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from apodotiko.engine.records import EvaluationRecord
from apodotiko.resources.training import Metric
from apodotiko_tools.report.run import StoredRun
from apodotiko_tools.simulator.tuning import SpecSettings

Goal = Literal["time", "cost"]
_TIMES_SLOWER = 2
# Warm-ups and momentum start slowly, so no run is judged by its pace before this share of what the leader needed.
_GRACE = 2 / 3


class BestSoFar(NamedTuple):
    spent: float
    score: float
    """The best so far, and higher is better."""


@dataclass(frozen=True, order=True)
class Trial:
    """The better trial sorts first. Of those that miss the target, the one that came closest wins."""

    spent: float
    """Infinite if it did not reach the target in what it was allowed."""
    shortfall: float
    settings: SpecSettings = field(compare=False)
    progress: Sequence[BestSoFar] = field(compare=False, default=())


@dataclass(frozen=True)
class Bar:
    """What a trial must keep up with."""

    goal: Goal
    most: float = math.inf
    leader: Trial | None = None

    def stops(self, curve: Sequence[EvaluationRecord], metric: Metric) -> bool:
        return any(map(self._is_behind, self._progress(curve, metric)))

    def judge(self, run: StoredRun, settings: SpecSettings) -> Trial:
        """Only what the run did until it fell behind counts, since another tuning may have taken it further."""
        progress, total = self._progress(run.curve(), run.metric), spent(run, self.goal)
        end = min([self.most, *(point.spent for point in progress if self._is_behind(point))])
        progress = [point for point in progress if point.spent <= end]
        if run.measures().reached and total <= end:
            return Trial(total, 0, settings, progress)
        return Trial(math.inf, -progress[-1].score if progress else math.inf, settings)

    def _is_behind(self, point: BestSoFar) -> bool:
        if point.spent > self.most:
            return True
        if self.leader is None or point.spent < _GRACE * self.leader.spent or not (theirs := self.leader.progress):
            return False
        earlier = [it.score for it in theirs if it.spent * _TIMES_SLOWER <= point.spent]
        # While the leader has hardly learned, a difference is chance.
        halfway = (theirs[0].score + theirs[-1].score) / 2
        return bool(earlier) and earlier[-1] >= halfway and point.score < earlier[-1]

    def _progress(self, curve: Sequence[EvaluationRecord], metric: Metric) -> list[BestSoFar]:
        sign, best, points = 1 if metric.goal == "maximize" else -1, -math.inf, []
        for it in (it for it in curve if metric.name in it.metrics):
            best = max(best, sign * it.metrics[metric.name])
            points.append(BestSoFar(it.cost_usd if self.goal == "cost" else it.seconds, best))
        return points


def spent(run: StoredRun, goal: Goal) -> float:
    measures = run.measures()
    return measures.cost_usd if goal == "cost" else measures.seconds
