"""The tables for what benchmarks.strategies has measured so far."""

import json
from collections import defaultdict
from functools import partial
from statistics import geometric_mean

from apodotiko_tools.simulator.tuning import OURS, as_text
from benchmarks.results import SMALL, SPENT, best_rival, ranked_rivals

MOST_OF_EACH, MOST_OF_MEAN = 1, 0.5
SHOWN = {"time": ("seconds_range", 60, "{:.1f}"), "cost": ("cost_range", 1, "{:.3f}")}


def cell(row, goal):
    ends, unit, form = SHOWN[goal]
    if row[SPENT[goal]] is None:
        return "not reached"
    text = form.format(row[SPENT[goal]] / unit)
    if row[ends]:
        low, high = (form.format(it / unit) for it in row[ends])
        text += f" [{low} to {high if row['reached'] == row['runs'] else 'never'}]"
    return text


def judged(value, most):
    return f"{value:.2f}" + ", **missed**" * (most is not None and value > most)


def ours_over(parts, goal, part, name):
    ours, theirs = parts["ours"]["rows"][OURS][SPENT[goal]], parts[part]["rows"][name][SPENT[goal]]
    return ours / theirs if ours and theirs else None


def over_best_rival(parts, goal):
    """One workload's ratio, and the words for it."""
    if not parts.keys() >= {"ours", goal}:
        return None, "not run"
    rival, tuned_for = best_rival(parts, goal) or (None, None)
    if not (value := rival and ours_over(parts, goal, tuned_for, rival)):
        return None, "not reached"
    return value, f"{judged(value, MOST_OF_EACH)} ({rival}{f', tuned for {tuned_for}' * (tuned_for != goal)})"


def over_ablation(parts, goal):
    if not parts.keys() >= {"ours", "ablation"}:
        return None, "not run"
    value = ours_over(parts, goal, "ablation", "fedbuff")
    return value, f"{value:.2f}" if value else "not reached"


def ratios(small, over, most_of_mean=None):
    lines = []
    for goal in SPENT:
        values, cells = zip(*(over(parts, goal) for parts in small.values()), strict=True)
        lines.append([goal.capitalize(), *cells, judged(geometric_mean(values), most_of_mean) if all(values) else "-"])
    return ["", *small, "Geometric mean"], lines


def by_strategy(by_workload, show, missing):
    names = dict.fromkeys(name for rows in by_workload.values() for name in rows)
    lines = [[name, *(show(it[name]) if name in it else missing for it in by_workload.values())] for name in names]
    return ["", *by_workload], lines


def of_either_tuning(parts, goal):
    return {name: parts[tuned_for]["rows"][name] for name, tuned_for in ranked_rivals(parts, goal).items()}


def beside_ours(small, goal):
    measured = {name: parts for name, parts in small.items() if parts.keys() >= {"ours", goal}}
    return {name: parts["ours"]["rows"] | of_either_tuning(parts, goal) for name, parts in measured.items()}


def chosen(small):
    lines = []
    for name, parts in small.items():
        for goal in SPENT:
            if goal in parts and (best := best_rival(parts, goal)):
                rival, tuned_for = best
                lines.append([name, goal, rival, as_text(parts[tuned_for]["settings"][rival])])
    return ["", "Best in", "Rival", "Settings"], lines


def spread(small):
    """How evenly `adaptive` and the cheapest rival use and serve the clients."""
    lines = []
    for name, parts in small.items():
        for strategy, tenth in parts.get("ours", {}).get("worst_tenth", {}).items():
            _, part = (OURS, "ours") if strategy == OURS else best_rival(parts, "cost") or (strategy, "cost")
            row = parts[part]["rows"][strategy]
            lines.append(
                [name, strategy, f"{row['cold_start_ratio']:.2f}", f"{row['selection_bias']:g}", f"{tenth:.3f}"]
            )
    return ["", "", "Cold-start ratio", "Selection bias", "Worst tenth"], lines


def both(row):
    return cell(row, "time") + (f", ${cell(row, 'cost')}" if row["cost_usd"] is not None else "")


def parts_by_workload(path):
    measured = defaultdict(dict, {name: {} for name in SMALL})
    for item, result in (json.loads(path.read_text()) if path.exists() else {}).items():
        part, _, workload = item.partition(":")
        measured[workload][part] = result
    return measured


def headline(path, table):
    measured = parts_by_workload(path)
    return table(*ratios({name: measured[name] for name in SMALL}, over_best_rival, MOST_OF_MEAN))


def section(path, table):
    measured = parts_by_workload(path)
    small, made = {name: measured[name] for name in SMALL}, {}
    if any("ours" in parts for parts in small.values()):
        for goal, title in (("time", "Minutes"), ("cost", "USD")):
            lines = by_strategy(beside_ours(small, goal), partial(cell, goal=goal), "behind")
            made[f"{title} to the target, with the better of each rival's two tunings: the median [and range]"] = lines
        if late := {name: parts["behind"]["rows"] for name, parts in small.items() if "behind" in parts}:
            made["Minutes and USD of two rivals that were behind, on seed 1"] = by_strategy(late, both, "see above")
        made["What tuning chose for the best rivals"] = chosen(small)
        made["`adaptive` over FedBuff with the `orthogonal` step and one epoch"] = ratios(small, over_ablation)
        made["How evenly clients are used and served"] = spread(small)
    for workload, parts in measured.items():
        if cases := parts.get("safety"):
            columns = {OURS: f"{OURS}, from scratch", "given": f"{OURS}, from a given model", "fedavg": "Tuned FedAvg"}
            lines = [[case, *(cell(rows[name], "time") for name in columns)] for case, rows in cases.items()]
            made[f"Minutes to the target on `{workload}`"] = ["", *columns.values()], lines
    if papers := {name: parts["paper"]["rows"] for name, parts in measured.items() if "paper" in parts}:
        made["Minutes and USD at the paper's settings, with no tuning, on seed 1"] = by_strategy(
            papers, both, "not run"
        )
    return "\n\n".join(f"{title}:\n\n{table(*it)}" for title, it in made.items()) or "It has not been run yet."
