"""Where measured figures are kept, and which of them is the one to beat."""

from pathlib import Path

HERE = Path(__file__).parent
RESULTS = HERE / "results"
SMALL = ("shards", "writers", "plays", "speech")
SPENT = {"time": "seconds", "cost": "cost_usd"}


def best_rival(parts, goal):
    """Of one workload's parts: the rival's name, and what it was tuned for. None if no rival reached the target.

    Only one seed tunes, so the tuning for the other goal may find the better settings.
    """
    found = [
        (row[SPENT[goal]], tuned_for != goal, name, tuned_for)
        for tuned_for in SPENT.keys() & parts.keys()
        for name, row in parts[tuned_for]["rows"].items()
        if row[SPENT[goal]]
    ]
    return min(found)[2:] if found else None
