"""Plans and outcomes as JSON."""

import json

import numpy as np

from apodotiko.algorithms.plan import FoldOutcome, FoldPlan, Guard
from apodotiko.reductions.interface import Part
from apodotiko.secure.masked import MaskedPart, Masking, Terms
from apodotiko.transport.parts import UploadInParts


def test_a_plan_comes_back_as_it_was():
    masking = Masking("run", Terms("key", 3, 10, 8.0), [[MaskedPart(1, "run-1", 0)]])
    in_parts = UploadInParts("https://store/model?a", "b", "c", "d", ["e"])
    plan = FoldPlan([Part(1, "update", np.float64(0.1))], "old", in_parts, "out", guard=Guard("clip"), masking=masking)
    assert FoldPlan.from_json(json.loads(json.dumps(plan.to_json()))) == plan


def test_outcomes_that_releases_stored_are_read():
    first = b'{"format_version": 1, "rejected": {"7": "it is cut short"}, "error": null}'
    assert FoldOutcome.decode(first) == FoldOutcome({7: "it is cut short"})
    later = b'{"format_version": 1, "rejected": {}, "error": "no", "is_helper_away": true, "deferred": [2], "cut": [3]}'
    assert FoldOutcome.decode(later) == FoldOutcome({}, "no", True, [2], [3])


def test_a_reason_may_quote_a_name_that_is_not_valid_unicode():
    outcome = FoldOutcome({1: "it has the unknown tensor \ud800"})
    assert FoldOutcome.decode(outcome.encode()) == outcome
