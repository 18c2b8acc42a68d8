"""A site's trainer, as a process. `site.trainer_process` is its other end."""

import json
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from apodotiko.actions.action import Request
from apodotiko.errors import ApodotikoError, InputError
from apodotiko.plugins import task_class
from apodotiko_client.agent.process import complete_account, exit_with_parent, lasting_imports
from apodotiko_client.causes import FailureError, cause_of
from apodotiko_client.job import Job


def main() -> None:
    exit_with_parent()
    complete_account()
    with lasting_imports():
        from apodotiko_client.hardware import devices
        from apodotiko_client.runner import JobRunner

    agent, runner = Connection(int(sys.argv[1])), JobRunner()

    def send(message: dict[str, Any]) -> None:
        agent.send_bytes(json.dumps(message).encode())

    @contextmanager
    def fetch(name: str, most_bytes: int) -> Iterator[Path]:
        send({"fetch": name, "most_bytes": most_bytes})
        try:
            yield Path(json.loads(agent.recv_bytes()))
        finally:
            send({})

    def perform(job: Job, out: Path) -> dict[str, Any]:
        _require_own_algorithm(job.request)
        product = runner.run(job, fetch, threading.Event())  # The agent cancels by ending this process.
        for name, arrays in (product.arrays | ({"state": product.state} if product.state else {})).items():
            with (out / name).open("wb") as file:
                arrays.write(file)
        texts: dict[str, Any] = {
            "documents": product.documents,
            "warnings": product.warnings,
            "message": product.message,
        }
        texts |= {"counts": product.counts and product.counts.model_dump(), "least_samples": product.least_samples}
        result = product.result and product.result.model_dump()
        return {"result": result, "arrays": list(product.arrays), "has_state": bool(product.state), "texts": texts}

    while True:
        message = json.loads(agent.recv_bytes())
        try:
            done = perform(Job.model_validate(message["job"]), Path(message["out"]))
            send(done | {"device": devices.device_name(), "is_spoiled": False})
        except BaseException as error:  # A task may even call sys.exit.
            detail = str(error) if isinstance(error, ApodotikoError) else traceback.format_exc()
            failure = {"cause": cause_of(error), "detail": detail}
            send(failure | {"device": devices.device_name(), "is_spoiled": devices.is_spoiled()})


def _require_own_algorithm(request: Request) -> None:
    """The task chooses it, and the administrator has read the request's word for it."""
    with suppress(InputError):  # The runner says what is wrong with the task.
        if request.action.contribution and task_class(request.task).registered_algorithm != request.algorithm:
            raise FailureError("options", f"the task's algorithm is not {request.algorithm}")


if __name__ == "__main__":
    with suppress(EOFError, ConnectionError):  # The agent has gone.
        main()
