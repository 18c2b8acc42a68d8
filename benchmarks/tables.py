"""Writes the tables of the docs from benchmarks/results."""

import json
import re

from benchmarks import strategy_tables
from benchmarks.results import HERE, RESULTS

DOCS = HERE.parent / "docs"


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
