import math
from types import SimpleNamespace

import pytest

from apodotiko.resources.training import Metric
from apodotiko_tools.simulator.racing import Bar

ACCURACY, LOSS = Metric(name="m", goal="maximize"), Metric(name="m", goal="minimize")


def run_of(values, reached=False, metric=ACCURACY):
    """An evaluation every ten seconds, and every dollar."""
    sign = 1 if metric.goal == "maximize" else -1
    curve = [SimpleNamespace(seconds=10 * n, cost_usd=n, metrics={"m": sign * it}) for n, it in enumerate(values)]
    measures = SimpleNamespace(reached=reached, seconds=curve[-1].seconds, cost_usd=curve[-1].cost_usd)
    return SimpleNamespace(curve=lambda: curve, measures=lambda: measures, metric=metric)


def stopped_at(bar, run):
    return next((n for n in range(len(run.curve())) if bar.stops(run.curve()[: n + 1], run.metric)), None)


FAST = [0.1, 0.6, 0.7, 0.8, 0.85, 0.88, 0.9]


@pytest.mark.parametrize("metric", [ACCURACY, LOSS])
@pytest.mark.parametrize(("goal", "most"), [("time", 75), ("cost", 7.5)])
@pytest.mark.parametrize(
    ("leaders", "values", "end"),
    [
        (FAST, [0.1] * 10, 4),  # Not before two thirds of what the leader needed.
        (FAST, [0.1, 0.1, 0.1, 0.1, 0.7, 0.7, 0.79, 0.9], 6),  # The leader had 0.8 with half as much.
        (FAST, [0.1, 0.8, *[0.1] * 8], 8),  # Its best counts, so only `most` stops it.
        ([0.1, 0.11, 0.12, 0.13, 0.5, 0.8, 0.9], [0.1] * 10, 8),  # The leader had learned nothing either.
    ],
)
def test_a_trial_stops_past_the_most_or_at_half_the_leaders_pace(metric, goal, most, leaders, values, end):
    leader = Bar(goal).judge(run_of(leaders, True, metric), {})
    assert stopped_at(Bar(goal, most, leader), run_of(values, metric=metric)) == end


def test_what_a_run_did_after_it_fell_behind_does_not_count():
    bar = Bar("time", 75, Bar("time").judge(run_of(FAST, True), {}))
    late, closer, arrived = (
        bar.judge(run_of(values, True), {})
        for values in ([0.1, 0.1, 0.1, 0.1, 0.2, 0.9], [0.1, 0.8, *[0.8] * 6, 0.9], [0.1, 0.8, *[0.8] * 5, 0.9])
    )
    assert [(it.spent, it.shortfall) for it in sorted([late, closer, arrived])] == [
        (70, 0),
        (math.inf, -0.8),
        (math.inf, -0.2),
    ]
