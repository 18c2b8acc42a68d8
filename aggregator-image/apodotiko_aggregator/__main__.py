"""The aggregator's command: one fold as a Job, or `serve` to stay warm as a function."""

import json
import os
import sys
from pathlib import Path

from apodotiko import limits
from apodotiko.algorithms.plan import FoldPlan
from apodotiko.errors import ApodotikoError, explain
from apodotiko.transport.stopping import exit_at_once_on_sigterm
from apodotiko.transport.transfer import Transfer
from apodotiko_aggregator.fold import run_fold


def _fold_once() -> str | None:
    if "APODOTIKO_PLAN_URL" not in os.environ:
        return "APODOTIKO_PLAN_URL: is not set; the operator sets it in the Jobs that it starts"
    content = Transfer(os.environ.get("APODOTIKO_STORE_CA")).read(os.environ["APODOTIKO_PLAN_URL"], limits.PLAN_BYTES)
    return run_fold(FoldPlan.from_json(json.loads(content))).error


def _serve(certificate: Path | None) -> None:
    from apodotiko.transport.function import Function
    from apodotiko.transport.listening import listen, tls_of

    function = Function(
        FoldPlan.from_json,
        lambda plan: "fold",
        lambda call: run_fold(call.request).encode(),
        limits.PLAN_BYTES,
    )
    host, port = os.environ.get("APODOTIKO_HOST", "0.0.0.0"), int(os.environ.get("PORT", "8080"))
    listen(function, host, port, tls_of(certificate))


if __name__ == "__main__":
    exit_at_once_on_sigterm()
    try:
        match sys.argv[1:]:
            case ["serve"]:
                _serve(None)
            case ["serve", "--tls-cert", certificate]:
                _serve(Path(certificate))
            case _:
                sys.exit(_fold_once())
    except ApodotikoError as error:
        sys.exit(explain(error))
