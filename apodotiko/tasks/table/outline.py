"""The task `table` without torch: its options, its survey, and what a site lets leave of that."""

from collections.abc import Collection, Mapping
from pathlib import Path

from pydantic import BaseModel

from apodotiko.errors import InputError
from apodotiko.json_type import Json
from apodotiko.tasks.disclosure import ROUNDED
from apodotiko.tasks.folders import STATISTICAL, TABLES, TEXTS, WORKBOOKS, plain
from apodotiko.tasks.options import options
from apodotiko.tasks.outlines import Outline
from apodotiko.tasks.rarity import only
from apodotiko.tasks.summaries import ColumnSummary, Count, Review, SurveySummary
from apodotiko.tasks.table.options import MODELS_OF_OPTIONS, TableOptions
from apodotiko.tasks.table.questions import Question, in_one_line

_NO_HELD_OUT_ROWS = (
    "No site was compared with training alone, since the test set is central. To have the sites hold rows out as well, "
    "set spec.task.config.testFraction."
)
_OPTIONS_HINT = """
    # To say which column may be predicted:
    # options: {target: {oneOf: [outcome]}}"""
# The target is read even if it is ignored, and it picks the header. `columns` renames them all.
_LOOPHOLES = (("target", "ignore"), ("columns", "ignore"))


class _Column(ColumnSummary):
    file: str = ""
    marks: dict[str, Count] = {}
    codes: dict[str, Count] = {}
    real: list[str] = []
    unit: str | None = None
    is_unit_own: bool = False
    same_unit: bool = False
    is_measured: bool = False


class _Identifier(BaseModel):
    rank: int
    repeats: bool


class TableSummary(SurveySummary):
    columns: dict[str, _Column]
    identifiers: dict[str, _Identifier] = {}
    ignored: list[str] = []
    questions: list[Question] = []
    has_questions: bool = False
    own_dictionary: str = ""

    @staticmethod
    def target(config: Json) -> str:
        return plain(str(config.get("target", "")))

    def as_columns(self, config: Json) -> dict[str, ColumnSummary]:
        return dict(self.columns)

    @classmethod
    def reviewed(cls, summaries: Mapping[str, SurveySummary], config: Json) -> Review:
        from apodotiko.tasks.table.review import review_of  # It needs Arrow, which nothing else here does.

        surveys = {client: it.model_dump(exclude_unset=True, exclude_none=True) for client, it in summaries.items()}
        return review_of(surveys, options(TableOptions, config))


def disclosed(survey: Json, fixed: Collection[str]) -> Json:
    # The header is found by the target's name, so a caller that chooses the target could make any row the header.
    if survey["header_doubts"] and "target" not in fixed:
        cure = "if it is the header, list the target under the task's options in the policy"
        raise InputError(f"{survey['header_doubts'][0]}; {cure}")
    if survey.get("has_test"):
        cure = "move its tables up, or move it out of the data folder"
        raise InputError(f"the folder test beside this site's tables would not be read; {cure}")
    questions = [Question.model_validate(it) for it in survey.get("questions", ())]
    # As a failure, it counts against the policy's mostErrorsPerDay.
    if faults := [it for it in questions if it.is_fault]:
        raise InputError(in_one_line(faults))
    columns = {name: _disclosed_column(it, survey[ROUNDED][name]) for name, it in survey["columns"].items()}
    # Of an ignored column, even the name leaves only if it repeats, or is declared the person.
    identifiers = {
        name: {"rank": int(it["rank"]), "repeats": bool(it["repeats"])}
        for name, it in survey.get("identifiers", {}).items()
        if name in columns or it["repeats"] or not it["rank"]
    }
    return {"columns": columns, "identifiers": identifiers, "has_questions": bool(questions), "warnings": []}


def _disclosed_column(summary: Json, rounded: Json) -> Json:
    """Of the exact summary, only what says how the column is read."""
    figures, least = rounded["figures"], rounded.get("form", [1])[-1]
    column = {"file": "its table", "kind": figures["kind"], "missing": figures["missing"], "rounded_to": least}
    if "count" in figures:
        column |= only(("count", "mean", "variance", "histogram"), figures)
        column |= only(("is_measured", "same_unit"), summary)
        if summary.get("is_unit_own"):  # It is from the site's dictionary, and from no cell.
            column |= {"unit": summary["unit"], "is_unit_own": True}
    if figures["kind"] in ("text", "empty") or (summary.get("values") and "values" in figures):
        column = {key: it for key, it in column.items() if key != "histogram"} | {"values": figures.get("values", {})}
        real = [value for value in summary.get("real", ()) if value in column["values"]]
        found = only(("unnamed", "marks", "written"), figures) | {"real": real}
        column |= {key: it for key, it in found.items() if it}
    return column | ({"words": figures["words"]} if figures.get("words") else {})


def _keeps_split(agreement: Json, is_rewritten: bool) -> bool:
    """With no person, a row's side follows from its values. Under 0.1.0 it followed from its place."""
    return agreement["central"] or ("split" in agreement and (bool(agreement.get("persons")) or not is_rewritten))


def _offered_columns(folder: Path) -> tuple[list[str], str | None]:
    from apodotiko.tasks.table.site_columns import offered_columns  # It needs Arrow.

    return offered_columns(folder)


def _every_column(folder: Path) -> list[str]:
    from apodotiko.tasks.table.site_columns import every_column

    return every_column(folder)


def _check_columns(folder: Path, columns: list[str], person: str | None, config: Json) -> None:
    from apodotiko.tasks.table.site_columns import check_columns

    check_columns(folder, columns, person, config)


def _as_description(config: Json, by: str | None, time: str | None) -> Json | None:
    """The columns are read as the file's own model reads them."""
    given = options(TableOptions, config)
    if not (by or time or given.model == "describe"):
        return None
    kept = {name: it for name, it in config.items() if "describe" in MODELS_OF_OPTIONS.get(name, ["describe"])}
    roles = {"by": by or given.by, "time": time or given.time}
    named = {plain(it) for it in roles.values() if it}
    coded = [it for it in given.named_columns["reference"] if not given.dictionary.of(it).kind]
    changes = {"model": "describe", "kind": given.kind, "categorical": [*given.categorical, *coded]}
    changes["ignore"] = [it for it in given.ignore if plain(it) not in named]
    changes["predictors"] = [it for it in given.predictors if plain(it) != plain(roles["time"] or "")]
    found = {
        name: it for name, it in (kept | changes | roles).items() if it not in (None, [], "auto") or name == "target"
    }
    options(TableOptions, found)
    return found


def _for_a_trial(config: Json) -> Json:
    shorter = {"trees": 1} if config.get("model") == "trees" else {}
    return {name: it for name, it in config.items() if name != "leaveOneSiteOut"} | shorter


OUTLINES = {
    "table": Outline(
        TableOptions,
        TableSummary,
        disclosed,
        _LOOPHOLES,
        _OPTIONS_HINT,
        _NO_HELD_OUT_ROWS,
        ("columns", "encoding", "sheet"),
        _keeps_split,
        offered_columns=_offered_columns,
        every_column=_every_column,
        check_columns=_check_columns,
        suffixes=TABLES + WORKBOOKS + TEXTS + STATISTICAL,
        as_description=_as_description,
        for_a_trial=_for_a_trial,
        quoting_options=("dictionary", "map", "reference"),
    )
}
