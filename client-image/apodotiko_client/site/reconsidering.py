"""A caller asks again every few seconds while a site declines. The agent decides anew only if the answer may differ."""

import time
from dataclasses import replace
from pathlib import Path

from apodotiko.actions.action import Reply
from apodotiko.transport.function import Execution, Function

# The request, the hours or the budget may have changed too.
_LONGEST_SECONDS = 60.0


def reconsidering(function: Function, folder: Path) -> Function:
    def run(call: Execution) -> bytes:
        before, until = _approvals_stamp(folder), time.monotonic() + _LONGEST_SECONDS
        answer = function.run(call)
        if Reply.model_validate_json(answer).refusal == "declined":
            call.stands = lambda: time.monotonic() < until and _approvals_stamp(folder) == before
        return answer

    return replace(function, run=run)


def _approvals_stamp(folder: Path) -> object:
    return [(it, it.stat().st_mtime_ns) for it in folder.glob("approv*")]
