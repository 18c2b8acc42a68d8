"""A caller asks again every few seconds while a site declines. The agent decides anew only if the answer may differ."""

import hashlib
import time
from dataclasses import replace
from pathlib import Path

from apodotiko.actions.action import Reply, Request
from apodotiko.transport.function import Execution, Function
from apodotiko_client.site.folder import SiteFolder

# Some rules, such as the hours, change their answer with time alone.
_LONGEST_SECONDS = 60.0


def reconsidering(function: Function, folder: Path) -> Function:
    approvals = SiteFolder(folder).approvals

    def circumstances(request: Request) -> tuple[bytes, int]:
        """Decisions are only ever appended to their file."""
        asked = hashlib.sha256(ascii(request.model_dump(exclude={"links"})).encode()).digest()
        return asked, approvals.stat().st_size if approvals.exists() else 0

    def run(call: Execution) -> bytes:
        before, until = circumstances(call.request), time.monotonic() + _LONGEST_SECONDS
        answer = function.run(call)
        if Reply.model_validate_json(answer).refusal == "declined":
            call.stands = lambda request: time.monotonic() < until and circumstances(request) == before
        return answer

    return replace(function, run=run)
