"""Writes the tables of the docs from benchmarks/results."""

import json
import re

from benchmarks import strategy_tables
from benchmarks.results import HERE, RESULTS

DOCS = HERE.parent / "docs"
METRICS, MOST_BEHIND_XGBOOST = {"accuracy": "Accuracy", "auc": "AUC", "r2": "R²"}, 0.005


def table(header, rows):
    return "\n".join(f"| {' | '.join(line)} |" for line in (header, ["---"] * len(header), *rows))


def wall_clock(*parts):
    paths = [RESULTS / f"{part}.json" for part in parts]
    lines = [[f"`{path.stem}`", "not run", "", ""] for path in paths if not path.exists()]
    for row in (row for path in paths if path.exists() for row in json.loads(path.read_text())):
        target = (
            "" if row["most"] is None else f"{row['most']:g}" + (", **missed**" if row["value"] > row["most"] else "")
        )
        lines.append([row["what"], f"{row['value']:g}", target, row["detail"]])
    return table(["", "Measured", "At most", ""], lines)


def exact_models(part):
    return json.loads((RESULTS / "exact_models.json").read_text())[part]


def trees():
    def pair(ours, theirs):
        return [f"**{ours:.3f}**" + ", **missed**" * (ours < theirs - MOST_BEHIND_XGBOOST), f"{theirs:.3f}"]

    def line(row):
        spread = "{:.3f} to {:.3f}".format(*row["withOtherBins"])
        return [row["table"], METRICS[row["metric"]], *pair(*row["even"]), *pair(*row["natural"]), spread]

    header = ["Table", "Metric", "Even", "XGBoost", "Natural", "XGBoost", "XGBoost with other bins"]
    return table(header, map(line, exact_models("trees")))


def survival():
    rows = exact_models("survival")
    chosen = max(rows, key=lambda it: it["leftOut"])
    lines = [
        [title, *(("**{:.3f}**" if it is chosen else "{:.3f}").format(it[key]) for it in rows)]
        for title, key in (("At the regions left out", "leftOut"), ("On the test rows", "test"))
    ]
    return table(["`ridge`", *(f"{it['ridge']:g}" for it in rows)], lines)


def tables():
    return {
        "headline": strategy_tables.headline(RESULTS / "strategies.json", table),
        "strategies": strategy_tables.section(RESULTS / "strategies.json", table),
        "overhead": wall_clock("fold", "laptop"),
        "endToEnd": wall_clock("node", "simulator"),
        "pools": wall_clock("pools"),
        "nodeStrategies": wall_clock("node_strategies"),
        "accuracy": wall_clock("accuracy"),
        "sites": wall_clock("sites"),
        "reading": wall_clock("reading"),
        "secure": wall_clock("secure", "secure_accuracy"),
        "trees": trees(),
        "survival": survival(),
        "exact": wall_clock("trees", "steps", "node_steps"),
        "privacy": wall_clock("private_mnist"),
        "audit": wall_clock("audit"),
        "large": wall_clock("large"),
        "scale": wall_clock("scale", "engine", "checkpoint"),
    }


def filled(text):
    made = tables()
    return re.sub(r"(?s)(<!-- table (\w+) -->\n).*?(<!-- end -->)", lambda it: f"{it[1]}{made[it[2]]}\n{it[3]}", text)


PAGES = [DOCS / f"{it}.md" for it in ("benchmarks", "scale", "secure-aggregation", "large-models", "exact-models")]

if __name__ == "__main__":
    for page in PAGES:
        page.write_text(filled(page.read_text()))
