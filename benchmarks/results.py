"""Where measured figures are kept, and which of them is the one to beat."""

import math
from pathlib import Path

HERE = Path(__file__).parent
RESULTS = HERE / "results"
SMALL = ("shards", "writers", "plays", "speech")
SPENT = {"time": "seconds", "cost": "cost_usd"}


def ranked_rivals(parts, goal):
    """Of one workload's parts: what each rival's better runs were tuned for, by its name, the best rival first.

    Only one seed tunes, so the tuning for the other goal may find the better settings.
    """
    found = [
        (row[SPENT[goal]] or math.inf, tuned_for != goal, name, tuned_for)
        for tuned_for in SPENT.keys() & parts.keys()
        for name, row in parts[tuned_for]["rows"].items()
    ]
    ranked = {}
    for _, _, name, tuned_for in sorted(found):
        ranked.setdefault(name, tuned_for)
    return ranked


def best_rival(parts, goal):
    """Its name, and what it was tuned for. None if no rival reached the target."""
    for name, tuned_for in ranked_rivals(parts, goal).items():
        if parts[tuned_for]["rows"][name][SPENT[goal]]:
            return name, tuned_for
    return None
