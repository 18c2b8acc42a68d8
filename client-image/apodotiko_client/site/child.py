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

from apodotiko.errors import ApodotikoError
from apodotiko_client.agent.process import complete_account, exit_with_parent, lasting_imports
from apodotiko_client.causes import cause_of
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
        product = runner.run(job, fetch, threading.Event())  # The agent cancels by ending this process.
        for name, arrays in (product.arrays | ({"state": product.state} if product.state else {})).items():
            with (out / name).open("wb") as file:
                arrays.write(file)
        texts: dict[str, Any] = {
            "documents": product.documents,
            "warnings": product.warnings,
            "message": product.message,
            "objection": product.objection,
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


if __name__ == "__main__":
    with suppress(EOFError, ConnectionError):  # The agent has gone.
        main()
