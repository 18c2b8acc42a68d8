"""Each action has one stage, and each stage changes only its own part of the state."""

import ast

import pytest

from apodotiko.actions.action import ACTIONS
from apodotiko.engine.events import Answered
from apodotiko.engine.stages.stage import Stage
from tests.support.answers import result_of
from tests.support.processes import ROOT
from tests.support.scenario import Scenario

PARTS = {"preparing", "training", "evaluating", "comparing", "publishing"}
OWNERS = {"rounds": "training", "stepping": "training", "best_model": "evaluating"}


def test_every_action_but_the_simulators_has_one_stage():
    opened = [action for stage in Stage.__subclasses__() for action in stage.actions]
    assert sorted([*opened, "count"]) == sorted(ACTIONS)


@pytest.mark.parametrize("path", sorted((ROOT / "apodotiko" / "engine").rglob("*.py")), ids=lambda it: it.stem)
def test_no_module_assigns_to_another_stages_state(path):
    nodes = ast.walk(ast.parse(path.read_text()))
    targets = [it for it in nodes if isinstance(it, ast.Attribute | ast.Subscript) and isinstance(it.ctx, ast.Store)]
    touched = {it.attr for target in targets for it in ast.walk(target) if isinstance(it, ast.Attribute)}
    assert touched & PARTS <= {OWNERS.get(path.stem, path.stem)}


def test_the_result_of_another_action_counts_as_a_failure():
    run = Scenario()
    run.step(Answered(run.fit_of("a").id, result_of("evaluate", samples=10)))
    assert run.state.clients["a"].last_error == "its report was rejected: it is no result of fit"
