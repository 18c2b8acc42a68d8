"""The tables for what benchmarks.strategies has measured so far."""

import json
from statistics import geometric_mean

from apodotiko.simulator.tuning import OURS, described
from benchmarks.results import SMALL

MOST_OF_EACH, MOST_OF_MEAN = 1, 0.5
GOALS = {"time": ("seconds", "seconds_range", 60, "{:.1f}"), "cost": ("cost_usd", "cost_range", 1, "{:.3f}")}


def cell(row, goal):
    field, ends, unit, form = GOALS[goal]
    if row[field] is None:
        return "not reached"
    text = form.format(row[field] / unit)
    if row[ends]:
        low, high = (form.format(it / unit) for it in row[ends])
        text += f" [{low} to {high if row['reached'] == row['runs'] else 'never'}]"
    return text


def best_rival(parts, goal, workload):
    """What it needed, its name and what it was tuned for. One seed tunes, so the other goal's tuning may find it."""
    found = [
        (row[GOALS[goal][0]], name, tuned_for)
        for tuned_for in GOALS
        for name, row in parts[tuned_for].get(workload, {"rows": {}})["rows"].items()
        if row[GOALS[goal][0]]
    ]
    return min(found, key=lambda it: (it[0], it[2] != goal), default=None)


def ratio(parts, goal, workload):
    """Ours over the best rival, and the words for it."""
    if workload not in parts[goal] or workload not in parts["ours"]:
        return None, "not run"
    best = best_rival(parts, goal, workload)
    if not best or not (ours := parts["ours"][workload]["rows"][OURS][GOALS[goal][0]]):
        return None, "not reached"
    theirs, rival, tuned_for = best
    value, other = ours / theirs, f", tuned for {tuned_for}" * (tuned_for != goal)
    return value, f"{value:.2f}{', **missed**' * (value > MOST_OF_EACH)} ({rival}{other})"


def ablation(parts, goal):
    """Ours over FedBuff with two of its ideas. The aims are not about this rival."""
    field, values = GOALS[goal][0], {}
    for name in parts["ablation"].keys() & parts["ours"].keys():
        ours, theirs = parts["ours"][name]["rows"][OURS][field], parts["ablation"][name]["rows"]["fedbuff"][field]
        values[name] = ours and theirs and ours / theirs
    cells = [f"{values[it]:.2f}" if values.get(it) else "not reached" if it in values else "not run" for it in SMALL]
    return [goal.capitalize(), *cells, f"{geometric_mean(values.values()):.2f}" if all(map(values.get, SMALL)) else "-"]


def headline(parts, goal):
    values, cells = zip(*(ratio(parts, goal, name) for name in SMALL), strict=True)
    mean = geometric_mean(values) if all(values) else None
    return [goal.capitalize(), *cells, f"{mean:.2f}{', **missed**' * (mean > MOST_OF_MEAN)}" if mean else "-"]


def by_strategy(by_workload, show):
    names = dict.fromkeys(name for rows in by_workload.values() for name in rows)
    lines = [[name, *(show(it[name]) if name in it else "behind" for it in by_workload.values())] for name in names]
    return ["", *by_workload], lines


def beside_ours(parts, goal):
    ours = {name: it["rows"] for name, it in parts["ours"].items()}
    return {name: ours[name] | parts[goal][name]["rows"] for name in SMALL if name in ours and name in parts[goal]}


def chosen(parts):
    best = ((name, goal, parts[goal][name]) for name in SMALL for goal in GOALS if name in parts[goal])
    lines = [
        [name, goal, it["rival"], described(it["settings"][it["rival"]])] for name, goal, it in best if it["rival"]
    ]
    return ["", "Tuned for", "Rival", "Settings"], lines


def spread(parts):
    """How evenly `adaptive` and the cheapest rival use and serve the clients."""
    lines = []
    for name, rows in beside_ours(parts, "cost").items():
        for strategy, tenth in parts["ours"][name]["worst_tenth"].items():
            row = rows[strategy]
            lines.append(
                [name, strategy, f"{row['cold_start_ratio']:.2f}", f"{row['selection_bias']:g}", f"{tenth:.3f}"]
            )
    return ["", "", "Cold-start ratio", "Selection bias", "Worst tenth"], lines


def both(row):
    return cell(row, "time") + (f", ${cell(row, 'cost')}" if row["cost_usd"] is not None else "")


def section(path, table):
    parts = {name: {} for name in (*GOALS, "ours", "ablation", "paper", "safety")}
    for item, result in (json.loads(path.read_text()) if path.exists() else {}).items():
        part, _, workload = item.partition(":")
        parts[part][workload] = result
    made = {}
    if parts["ours"]:
        lines = [headline(parts, goal) for goal in GOALS]
        made["`adaptive`, untuned, over the best tuned rival"] = ["", *SMALL, "Geometric mean"], lines
        lines = [ablation(parts, goal) for goal in GOALS]
        made["`adaptive` over FedBuff with the `orthogonal` step and one epoch"] = ["", *SMALL, "Geometric mean"], lines
        for goal, title in (("time", "Minutes"), ("cost", "USD")):
            lines = by_strategy(beside_ours(parts, goal), lambda row, goal=goal: cell(row, goal))
            made[f"{title} to the target, with rivals tuned for {goal}: the median [and range]"] = lines
        made["What tuning chose for the best rivals"] = chosen(parts)
        made["How evenly clients are used and served"] = spread(parts)
    for workload, cases in parts["safety"].items():
        lines = [[case, cell(rows[OURS], "time"), cell(rows["fedavg"], "time")] for case, rows in cases.items()]
        made[f"Minutes to the target on `{workload}`"] = ["", OURS, "Tuned FedAvg"], lines
    if papers := {name: it["rows"] for name, it in parts["paper"].items()}:
        made["Minutes and USD at the paper's settings, with no tuning, on seed 1"] = by_strategy(papers, both)
    return "\n\n".join(f"{title}:\n\n{table(*it)}" for title, it in made.items()) or "It has not been run yet."
