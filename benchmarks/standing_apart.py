"""How often the rule in `driver/apart.py` points out a site with flipped labels, and how often an honest one.

    python -m benchmarks.standing_apart [SEEDS]

Each federation is a seeded logistic regression, trained for ten rounds with the optimiser of the task `table`.
"""

import math
import sys
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from apodotiko.actions.opening import OPENING_SAMPLES, Opening
from apodotiko.driver.apart import Evidence, standing_apart

Array = NDArray[np.float64]
_COLUMNS, _ROUNDS, _REMEMBERED, _HELD_OUT = 8, 10, 4, 0.2


@dataclass(frozen=True)
class Federation:
    rows: tuple[int, ...]
    is_first_flipped: bool = False
    signal: float = 2.5
    """The deviation of the true log-odds. This one allows an AUC of 0.89."""
    log_odds: float = 0.0
    differences: float = 0.0
    """The deviation of the sites' own log-odds. Their columns' means differ by a third of it."""
    epochs: int = 1


HONEST = {
    "2 sites": Federation((300,) * 2),
    "3 sites": Federation((300,) * 3),
    "4 sites, two of 25 rows": Federation((25, 25, 300, 300)),
    "4 sites whose labels' shares differ": Federation((300,) * 4, differences=1.5),
    "The same with 5 epochs": Federation((300,) * 4, differences=1.5, epochs=5),
    "The same with a rare label": Federation((300,) * 4, differences=1.5, log_odds=-4),
    "The same with 3,000 rows each": Federation((3000,) * 4, differences=1.5, log_odds=-4),
    "1,000 sites of 100 rows that differ": Federation((100,) * 1000, differences=1),
}
FLIPPED = {
    "2 sites of 300 rows": Federation((300,) * 2, True),
    "2 sites of 200 and 400 rows": Federation((200, 400), True),
    "3 sites": Federation((300,) * 3, True),
    "3 sites, the flipped one the largest": Federation((900, 200, 200), True),
    "4 sites": Federation((300,) * 4, True),
    "4 sites, 5 epochs": Federation((300,) * 4, True, epochs=5),
    "4 sites whose labels' shares differ": Federation((300,) * 4, True, differences=1.5),
    "4 sites with a rare label": Federation((300,) * 4, True, log_odds=-4),
    "4 sites, an AUC of 0.74": Federation((300,) * 4, True, signal=1),
    "1,000 sites of 100 rows that differ": Federation((100,) * 1000, True, differences=1),
}


def _losses(scores: Array, labels: Array) -> Array:
    return np.logaddexp(0, scores) - labels * scores


def _sites(federation: Federation, random: np.random.Generator) -> list[tuple[Array, Array]]:
    truth, sites = random.normal(size=_COLUMNS), []
    truth *= federation.signal / np.linalg.norm(truth)
    for place, rows in enumerate(federation.rows):
        inputs = random.normal(size=(rows, _COLUMNS)) + federation.differences / 3 * random.normal(size=_COLUMNS)
        log_odds = inputs @ truth + federation.log_odds + federation.differences * random.normal()
        labels = (random.logistic(size=rows) < log_odds) != (federation.is_first_flipped and place == 0)
        sites.append((np.c_[inputs, np.ones(rows)], labels.astype(float)))
    return sites


def _fit(
    model: Array, inputs: Array, labels: Array, epochs: int, random: np.random.Generator
) -> tuple[Array, float, Opening]:
    model, momentum, size, seen = model.copy(), np.zeros_like(model), math.ceil(len(labels) / 10), []
    for _ in range(epochs):
        order = random.permutation(len(labels))
        for batch in (order[start : start + size] for start in range(0, len(order), size)):
            scores = inputs[batch] @ model
            seen.append(_losses(scores, labels[batch]))
            gradient = inputs[batch].T @ (1 / (1 + np.exp(-scores)) - labels[batch]) / len(batch)
            momentum = 0.9 * momentum + gradient / max(1, math.sqrt(2 * gradient @ gradient))
            model -= 0.2 * momentum  # Two scores a row move twice as far as one.
    opening = np.concatenate(seen[: math.ceil(OPENING_SAMPLES / size)])
    return model, float(np.concatenate(seen).mean()), Opening(float(opening.mean()), len(opening))


def _metrics(scores: Array, labels: Array) -> dict[str, float]:
    metrics = {"accuracy": ((scores > 0) == labels).mean(), "loss": _losses(scores, labels).mean()}
    if 0 < labels.mean() < 1:
        metrics["auc"] = (scores[labels == 1, None] > scores[labels == 0]).mean()
    return {name: float(value) for name, value in (metrics | {"majority_baseline": 1 - labels.mean()}).items()}


def trained(federation: Federation, seed: int) -> list[Evidence]:
    random = np.random.default_rng(seed)
    sites, model, rounds = _sites(federation, random), np.zeros(_COLUMNS + 1), []
    share = np.concatenate([labels for _, labels in sites]).mean()
    model[-1] = math.log(share / (1 - share))
    held = [round(_HELD_OUT * rows) for rows in federation.rows]
    for _ in range(_ROUNDS):
        fits = [_fit(model, x[n:], y[n:], federation.epochs, random) for (x, y), n in zip(sites, held, strict=True)]
        model = np.average([fit[0] for fit in fits], axis=0, weights=federation.rows)
        rounds.append(fits)
    clients = []
    for place, ((inputs, labels), count) in enumerate(zip(sites, held, strict=True)):
        own, rows = [fits[place] for fits in rounds[-_REMEMBERED:]], len(labels) - count
        opening = Opening(float(np.mean([it[2].loss for it in own])), min(rows, sum(it[2].samples for it in own)))
        metrics = _metrics(inputs[:count] @ model, labels[:count])
        loss, first = float(np.mean([it[1] for it in own])), rounds[0][place][1]
        clients.append(Evidence(str(place), rows, loss, opening, metrics, count, first))
    return clients


def views(clients: list[Evidence]) -> dict[str, list[Evidence]]:
    return {"Held-out rows": clients, "Fits only": [replace(it, metrics={}, samples=0) for it in clients]}


def rates(federation: Federation, seeds: int) -> dict[str, tuple[float, float]]:
    """For each view: the share of runs in which the flipped site is named, and in which only others are."""
    named: dict[str, list[set[str]]] = {}
    for seed in range(seeds):
        for view, clients in views(trained(federation, seed)).items():
            named.setdefault(view, []).append(set(standing_apart(clients)))
    flipped = {"0"} if federation.is_first_flipped else set()
    return {
        view: (sum(bool(it & flipped) for it in runs) / seeds, sum(bool(it - flipped) for it in runs) / seeds)
        for view, runs in named.items()
    }


def main(seeds: int = 100) -> None:
    for title, federations in (("One site is flipped", FLIPPED), ("All are honest", HONEST)):
        print(f"\n| {title} | {' | '.join(views([]))} |", "|---" * 3 + "|", sep="\n")
        for name, federation in federations.items():
            found = rates(federation, seeds if len(federation.rows) < 100 else max(1, seeds // 10)).values()
            cells = [
                f"{hits:.0%} ({false:.0%})" if federation.is_first_flipped else f"{false:.0%}" for hits, false in found
            ]
            print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
