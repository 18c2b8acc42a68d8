"""A training as its user may see it."""

from dataclasses import dataclass

from apodotiko.errors import ApodotikoError, InputError
from apodotiko.json_type import Json
from apodotiko_operator.controller.status import ENDED
from apodotiko_operator.dispatch.task_log import TaskLogLine, read_entries, without_pointers
from apodotiko_operator.inspection.installation import find_installation, require_leader
from apodotiko_operator.kube import TRAININGS, Kube, KubeError, key_of
from apodotiko_operator.runs.custody import run_of


@dataclass(frozen=True)
class Sighting:
    status: Json
    task_log: list[TaskLogLine] | None
    """None for a user who may not read it."""
    operator_problem: str | None


async def read_training(kube: Kube, namespace: str, name: str) -> Json:
    body = await kube.get(TRAININGS, namespace, name)
    if body is None:
        raise InputError(f"the namespace {namespace} has no FederatedTraining {name}")
    return body


def run_url(training: Json) -> str:
    """After a restore, its name and id need not be the training's."""
    name = training["metadata"]["name"]
    if not (url := training.get("status", {}).get("storeUrl")):
        raise ApodotikoError(f"{name} has not begun; see why with: apodotiko status {name}")
    return str(url)


async def see_training(kube: Kube, namespace: str, name: str) -> Sighting:
    body = await read_training(kube, namespace, name)
    status = body.get("status", {})
    problem = None if status.get("phase") in ENDED else await _operator_problem(kube)
    entries = await task_log_of(kube, body)
    is_inherited = not run_of(body).folder.endswith(f"/{body['metadata']['uid']}")
    return Sighting(without_pointers(status) if is_inherited and entries == [] else status, entries, problem)


async def task_log_of(kube: Kube, training: Json) -> list[TaskLogLine] | None:
    try:
        return await read_entries(kube, *key_of(training), training["metadata"]["uid"])
    except KubeError as error:
        if error.status != 403:
            raise
        return None


async def _operator_problem(kube: Kube) -> str | None:
    try:
        await require_leader(kube, await find_installation(kube))
    except ApodotikoError as error:
        return str(error)
    return None
