"""The aggregator's command: one fold as a Job, or `serve` to stay warm as a function."""

import json
import os
import sys

from apodotiko import limits
from apodotiko.errors import ApodotikoError, describe
from apodotiko.wire.plan import FoldPlan
from apodotiko.wire.stopping import exit_at_once_on_sigterm
from apodotiko.wire.transfer import Transfer
from apodotiko_aggregator.fold import run_fold


def _fold_once() -> str | None:
    if "APODOTIKO_PLAN_URL" not in os.environ:
        return "APODOTIKO_PLAN_URL: is not set; the operator sets it in the Jobs that it starts"
    content = Transfer(os.environ.get("APODOTIKO_STORE_CA")).read(os.environ["APODOTIKO_PLAN_URL"], limits.PLAN_BYTES)
    return run_fold(FoldPlan.from_json(json.loads(content))).error


def _serve() -> None:
    from apodotiko.wire.invocations import Function
    from apodotiko.wire.listening import listen

    function = Function(
        FoldPlan.from_json,
        lambda plan: "fold",
        lambda call: run_fold(call.request).encode(),
        limits.PLAN_BYTES,
    )
    listen(function, os.environ.get("APODOTIKO_HOST", "0.0.0.0"), int(os.environ.get("PORT", "8080")))


if __name__ == "__main__":
    exit_at_once_on_sigterm()
    try:
        if sys.argv[1:] == ["serve"]:
            _serve()
        elif message := _fold_once():
            sys.exit(message)
    except ApodotikoError as error:
        sys.exit(describe(error))
