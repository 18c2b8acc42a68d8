"""The engine alone, from 10,000 to 100,000 clients that have all been measured, 100 a round."""

import time
from statistics import median

from apodotiko.engine.events import Folded
from apodotiko.engine.state.shared import Timing
from tests.support.answers import fitted
from tests.support.scenario import Scenario


def fleet(size):
    run = Scenario([f"c{number}" for number in range(size)], concurrencyRatio=1)
    for number, client in enumerate(run.state.clients.values()):
        client.invocations, client.samples, client.fits = 1, 100, [Timing(1 + number % 9 + n, 500, 1) for n in range(5)]
    return run


def one_round(run):
    """Seconds for one result, and for a selection."""

    def timed(event):
        began = time.perf_counter()
        run.engine.step(run.state.now + 0.001, event)
        return time.perf_counter() - began

    return median([timed(fitted(id, 100, 500, 1.0)) for id in list(run.state.fits)]), timed(Folded(run.state.fold.id))


def measure(folder, data_dir):
    fleets = fleet(10_000), fleet(100_000)
    rounds = [[one_round(run) for run in fleets] for _ in range(15)]
    for part, (what, most) in enumerate((("One result", 1.5), ("A selection", 12))):
        small, large = (median(it[size][part] for it in rounds) for size in (0, 1))
        ratio = median(it[1][part] / it[0][part] for it in rounds)
        yield (
            f"{what}, 100,000 clients over 10,000",
            ratio,
            most,
            f"{1000 * large:.3g} ms against {1000 * small:.3g} ms",
        )
