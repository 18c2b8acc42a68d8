"""What `describe` shows of tables: how each column is read, the open questions, and a first dictionary."""

from apodotiko.errors import counted, presentable
from apodotiko.json_type import Json
from apodotiko.tasks.folders import plain
from apodotiko.tasks.summaries import ColumnSummary, Review
from apodotiko.tasks.table.columns import Draft
from apodotiko.tasks.table.options import TableOptions
from apodotiko.tasks.table.questions import answer_lines, as_lines, flow, merged

_HEAD = """\
# How the columns were read. Edit this, and put it under `dictionary` in spec.task.config.
# A site's own goes beside its data, as dictionary.yaml.
"""


def review_of(surveys: dict[str, Json], options: TableOptions) -> Review:
    for survey in surveys.values():
        survey["columns"] = {name: _completed(it) for name, it in survey["columns"].items()}
    draft = Draft(surveys, options)
    names = sorted({name for survey in surveys.values() for name in survey["columns"]})
    questions = merged(draft.questions)
    return Review(
        {client: {name: _shown(draft, client, name) for name in it["columns"]} for client, it in surveys.items()},
        {name: _reading(draft, name) for name in names},
        as_lines(questions, "dictionary" in options.model_fields_set),
        _first_dictionary(draft, names),
    )


def _completed(summary: Json) -> Json:
    """A survey comes from a party that is not trusted, and may lack what belongs to it."""
    defaults: Json = {"missing": 0, "file": ""}
    defaults |= {"values": {}} if summary["kind"] == "text" else {}
    defaults |= {"mean": 0, "variance": 0} if summary.get("count") else {}
    return defaults | {key: it for key, it in summary.items() if summary.get("count") or key not in ("count", "mean")}


def _agreed(draft: Draft, name: str) -> Json:
    return next((it for it in (draft.target, *draft.features) if it.get("name") == name), {})


def _shown(draft: Draft, client: str, name: str) -> ColumnSummary:
    """With the labels and categories that the model learns, as they were written."""
    summary = draft.surveys[client]["columns"][name]
    if name in draft.left_out.get("identifier", ()):
        return ColumnSummary(kind="identifier", missing=summary["missing"], rounded_to=summary.get("rounded_to", 1))
    if not (values := draft.values.get(name)):
        return ColumnSummary.model_validate(summary)
    counts, before = values.by_client[client], summary.get("values") or summary.get("codes", {})
    missing = max(0, summary["missing"] + sum(before.values()) - counts.total())
    changes = {"values": {values.spelt(it): count for it, count in counts.items()}, "missing": missing}
    if "labels" not in _agreed(draft, name) or summary["kind"] != "number":
        changes |= {"kind": "text" if counts else summary["kind"], "count": 0, "histogram": None}
    return ColumnSummary.model_validate(summary | changes)


def _reading(draft: Draft, name: str) -> str:
    agreed, entry = _agreed(draft, name), draft.options.declared.of(name)
    if name in draft.persons:
        return "the person, whose rows stay on one side of the split"
    if not agreed:
        why = next((why for why, names in draft.left_out.items() if name in names), None)
        reasons = {
            "identifier": "an identifier, and left out",
            "unusable": "empty, constant or without repeats, and left out",
        }
        return reasons.get(why or "", "nothing yet, until its question is settled")
    if listed := agreed.get("labels") or agreed.get("categories"):
        kind = counted(len(listed), *(("label",) if "labels" in agreed else ("category", "categories")))
        words = [kind + ", as codes with all their digits" * bool(agreed.get("digits"))]
        words += [f"{mark.upper()} is a value" for mark in agreed.get("real", ()) if mark in listed]
    else:
        words = ["dates" if agreed.get("date") else "numbers" + f" in {agreed.get('unit')}" * ("unit" in agreed)]
    if codes := [it.value for it in entry.missing_values or () if it.value]:
        words.append(f"{', '.join(codes)} is missing")
    clients: dict[str, list[str]] = {}
    for client, survey in draft.surveys.items():
        clients.setdefault(survey["columns"][name].get("reading", ""), []).append(client)
    words += [how + f" at {', '.join(it[:5])}" * (len(clients) > 1) for how, it in clients.items() if how]
    return "; ".join(words)


def _first_dictionary(draft: Draft, names: list[str]) -> str:
    """It changes no reading, and leaves each question to be answered."""
    given, questions = draft.options.dictionary, merged(draft.questions)
    general = given.model_dump(mode="json", exclude_unset=True, exclude={"fields"})
    lines = [*(f"{key}: {flow(it)}" for key, it in general.items()), "fields:"]
    for name in dict.fromkeys([*names, *given.by_name, *draft.persons[:1]]):
        asked = [it for it in questions if it.column == name]
        own = given.by_name[name].model_dump(mode="json", exclude_unset=True) if name in given.by_name else {}
        lines.append(f"  - {flow({'name': name} | ({} if asked else _entry(draft, name)) | own)}")
        shared = (it for it in asked if it.answers and not it.place)
        lines += [f"  {line}" for question in shared for line in answer_lines(question, chooses=False)]
        lines += [f"  # {presentable(f'{it.statement}; answer in {it.place}')}" for it in asked if it.place]
    return _HEAD + "\n".join(lines) + "\n"


def _entry(draft: Draft, name: str) -> Json:
    agreed = _agreed(draft, name)
    if name in draft.persons[:1]:
        return {"role": "person"}
    if not agreed or name in draft.options.named_columns["map"]:
        return {}
    if "mean" in agreed:
        unit = {"unit": agreed["unit"]} if agreed.get("unit", "%") != "%" else {}  # Declared, 12% is no longer 0.12.
        return {"type": "date" if agreed.get("date") else "number"} | unit
    # A client does not name its rare values, and a list without them would refuse them.
    is_target, values = name == plain(draft.options.target), draft.values[name]
    is_whole = not agreed.get("others") and not (
        is_target and any("ignored" not in it for it in draft.surveys.values())
    )
    listed = list(map(values.spelt, agreed.get("labels") or agreed["categories"]))
    return {"type": "string"} | ({"categories": listed} if is_whole else {})
