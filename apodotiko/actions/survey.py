"""A client sums up its data, so that all can agree on the model's inputs."""

import json
from typing import Any

from pydantic import Field

from apodotiko.actions.action import Action, Product, Request, Result, Workplace, registered
from apodotiko.actions.objects import Assignment, Objects
from apodotiko.actions.site_rules import SiteRules
from apodotiko.counts import Counts
from apodotiko.json_type import Json
from apodotiko.store import layout
from apodotiko.transport.versions import FORMAT_VERSION


class SurveyResult(Result):
    action: str = "survey"
    disclosure: str = Field("", max_length=63)
    """Names the rules that say what of this survey may leave a site. Empty if its task has none."""


@registered
class Survey(Action):
    name: str = "survey"
    question: Json = {}
    """Under a budget: what the task wants counted."""

    result_type = SurveyResult
    needs_model = False

    def objects(self, assignment: Assignment) -> Objects:
        return Objects(writes={"survey": (layout.survey(assignment.id), 0)})

    def perform(self, workplace: Workplace) -> Product[SurveyResult]:
        if workplace.task.is_private:
            return Product(SurveyResult(), counts=workplace.survey_counts(self.question))
        documents = {"survey": _as_text(workplace.survey())}
        return Product(SurveyResult(disclosure=type(workplace.task).disclosure_rules), documents=documents)

    def of_noisy(self, counts: Counts | None) -> Product[SurveyResult]:
        assert counts
        return Product(SurveyResult(), documents={"survey": _as_text({"counts": counts.model_dump()})})

    def release(self, exact: Product[SurveyResult], request: Request, site: SiteRules) -> Product[SurveyResult]:
        assert exact.result
        survey = site.disclosed(exact.result.disclosure, json.loads(exact.documents["survey"]))
        return Product(SurveyResult(), documents={"survey": _as_text(survey)})


def _as_text(survey: dict[str, Any]) -> str:
    return json.dumps({"format_version": FORMAT_VERSION} | survey)
