"""What is published beside an exact model. The aggregator has no scipy, so the intervals and p-values are made here."""

import csv
import io
import json
import math

from apodotiko.json_type import Json
from apodotiko.spreadsheet_text import inert
from apodotiko.store.layout import COEFFICIENTS, FINDINGS
from apodotiko.tasks.folders import plain
from apodotiko.tasks.rarity import only
from apodotiko.tasks.table.options import TableOptions
from apodotiko.transport.versions import FORMAT_VERSION

_TITLES = {"term": "term", "estimate": "estimate", "standardError": "standard_error"}
_TITLES |= {"lower": "lower", "upper": "upper", "pValue": "p_value"}


def documents_of(findings: Json, agreement: Json, options: TableOptions) -> dict[str, str]:
    from scipy import special

    target, documents = agreement["target"], dict[str, str]()
    head: Json = {"formatVersion": FORMAT_VERSION, "model": options.model, "target": target["name"]}
    if len(labels := target.get("written") or target.get("labels", ())) == 2:
        head["event"] = labels[agreement["model"]["positive"]]
    head["metric"] = "concordance" if options.model == "cox" else {0: "r2", 2: "auc"}.get(len(labels), "accuracy")
    head |= {"time": agreement["time"]["name"]} if options.time else {}
    if options.is_regression:
        freedom = findings.get("degreesOfFreedom", math.inf)  # With no end to them, Student's t is the normal.
        units = {it["name"]: "day" if it.get("date") else it.get("unit") for it in agreement["features"]}
        for row in findings["coefficients"]:
            estimate, error = row["estimate"], row["standardError"]
            margin = float(special.stdtrit(freedom, 0.975)) * error
            row |= {"lower": estimate - margin, "upper": estimate + margin, "unit": units.get(row["column"])}
            row["pValue"] = float(2 * special.stdtr(freedom, -abs(estimate) / error))
        documents[COEFFICIENTS], head["ridge"] = _as_csv(findings["coefficients"]), options.ridge
    if test := findings.get("survival", {}).get("logRank"):
        test["pValue"] = float(special.chdtrc(test["degreesOfFreedom"], test["chiSquared"]))
    return {**documents, FINDINGS: json.dumps(_as_written(head | findings, options), allow_nan=False)}


def _as_written(findings: Json, options: TableOptions) -> Json:
    """Columns get the capitals that the training's file gives them, which a unit needs."""
    written = {plain(it): it for it in (*options.predictors, options.target, options.time, options.by) if it}
    found = findings | {key: written.get(it, it) for key, it in only(("target", "time", "by"), findings).items()}
    for key, by_name in only(("references", "gaps"), findings).items():
        found[key] = {written.get(name, name): it for name, it in by_name.items()}
    for key, rows in only(("coefficients", "importance", "columns"), findings).items():
        field = "name" if key == "columns" else "column"
        found[key] = [row | {field: written.get(row[field], row[field])} for row in rows]
    return found


def _as_csv(coefficients: list[Json]) -> str:
    writer = csv.writer(text := io.StringIO())
    writer.writerow(_TITLES.values())
    writer.writerows([inert(row[key]) for key in _TITLES] for row in coefficients)
    return text.getvalue()
