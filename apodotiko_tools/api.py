"""`apodotiko.run` and `apodotiko.simulate`, for scripts and notebooks."""

import asyncio
import re
from collections.abc import Coroutine, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from apodotiko.errors import ApodotikoError, InputError, explain
from apodotiko.resources.documents import Document
from apodotiko.resources.loader import Plan, load_plan, plan_of
from apodotiko.resources.schema import API_VERSION
from apodotiko_tools.description.surveys import questions_in
from apodotiko_tools.local.options import RunOptions, data_folder, to_stderr
from apodotiko_tools.local.runner import run_locally
from apodotiko_tools.local.workspace import store_in
from apodotiko_tools.report.clients import first_few
from apodotiko_tools.simulator import simulation
from apodotiko_tools.simulator.profile import load_profile
from apodotiko_tools.wording import FLATTERS

if TYPE_CHECKING:
    from apodotiko.task import Task

Place = str | PathLike[str]
Summary = dict[str, Any]


def run(
    training: Place | Mapping[str, Any],
    out: Place,
    *,
    task: "Task | None" = None,
    data_dir: Place | None = None,
    workers: int | None = None,
    quiet: bool = False,
) -> Summary:
    """Trains on this machine, in worker processes, and waits until the training ends.

    Args:
        training: The path of a YAML file, a FederatedTraining as a dictionary, or only its spec.
        out: The folder for the model and the run's record. Give the same folder again to resume.
        task: A task object that takes the place of `spec.task`. It need not be installed, but it must be possible
            to pickle it, since it is sent to the workers.
        data_dir: The folder that holds the task's data. The default is `data`.
        workers: The number of worker processes. By default it is chosen from the cores and the size of the fleet.
        quiet: If true, no progress is printed to standard error.

    Returns:
        The contents of `summary.json`, with keys such as `rounds`, `metrics`, `seconds` and `cost`.

    Raises:
        ApodotikoError: An argument is wrong, the training failed, or `out` holds the result of other inputs.
    """
    plan, options = _plan(training, task), _options(out, task, data_dir, workers, quiet)
    return _finish(run_locally(plan, options), options)


def simulate(
    training: Place | Mapping[str, Any],
    out: Place,
    *,
    task: "Task | None" = None,
    data_dir: Place | None = None,
    workers: int | None = None,
    quiet: bool = False,
    strategy: str | None = None,
    seed: int | None = None,
    profile: Place = "paper",
) -> Summary:
    """Trains for real, as `run` does, but takes the time and the cost from a hardware profile.

    Args:
        training: The path of a YAML file, a FederatedTraining as a dictionary, or only its spec.
        out: The folder for the model and the run's record. Give the same folder again to resume.
        task: A task object that takes the place of `spec.task`, as in `run`.
        data_dir: The folder that holds the task's data. The default is `data`.
        workers: The number of worker processes. It does not change the result.
        quiet: If true, no progress is printed to standard error.
        strategy: The name of an installed strategy, which takes the place of `spec.strategy.name`.
        seed: A seed that takes the place of `spec.seed`.
        profile: The simulated hardware: `paper`, `equal`, or the path of a profile's file.

    Returns:
        The contents of `summary.json`, in which `seconds` and `cost` are virtual.

    Raises:
        ApodotikoError: An argument is wrong, the training failed, or `out` holds the result of other inputs.
    """
    plan, hardware = _plan(training, task).varied(strategy, seed), load_profile(str(profile))
    options = _options(out, task, data_dir, workers, quiet)
    return _finish(simulation.simulate(plan, options, hardware), options)


def _plan(training: Place | Mapping[str, Any], task: "Task | None") -> Plan:
    named = {"task": {"name": re.sub("[^A-Za-z0-9]", "", type(task).__name__)[:63] or "task"}} if task else {}
    if not isinstance(training, Mapping):
        return load_plan(Path(training)).changed(**named)
    envelope = {"apiVersion": API_VERSION, "kind": "FederatedTraining", "metadata": {"name": "training"}}
    body: dict[str, Any] = dict(training) if "spec" in training else envelope | {"spec": training}
    return plan_of([Document("training", body | {"spec": {**body["spec"], **named}})], "training")


def _options(out: Place, task: "Task | None", data_dir: Place | None, workers: int | None, quiet: bool) -> RunOptions:
    say = (lambda line: None) if quiet else to_stderr
    if workers is not None and workers < 1:
        raise InputError(f"workers: {workers} is below 1")
    folder = data_folder(None if data_dir is None else Path(data_dir))
    if task is None:
        return RunOptions(Path(out), folder, workers, say)
    from apodotiko_tools.local.task_digest import code_of

    return RunOptions(Path(out), folder, workers, say, pickled_task=_pickled(task), task_code=code_of(task))


def _pickled(task: object) -> bytes:
    from apodotiko.task import Task
    from apodotiko_tools.local.pickling import pickled

    if not isinstance(task, Task):
        raise InputError("task: must be an object of a subclass of apodotiko.Task, such as MyTask()")
    try:
        return pickled(task)
    except Exception as error:
        raise InputError(f"task: cannot be sent to the worker processes: {explain(error)}") from None


def _finish(work: Coroutine[Any, Any, Summary], options: RunOptions) -> Summary:
    """In a thread of its own, since a notebook's thread already runs an event loop."""
    loop = asyncio.new_event_loop()
    task = loop.create_task(work)
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(loop.run_until_complete, task)
        try:
            summary = running.result()
        finally:
            loop.call_soon_threadsafe(task.cancel)
            wait([running])
            loop.close()
    if summary["phase"] != "Succeeded":
        questions = questions_in(store_in(options.out)) if summary["rounds"] == 0 else ""
        raise ApodotikoError(f"the training failed: {summary['message']}\n{questions}".rstrip())
    for sentence in first_few(list(summary["standsApart"].values())) + [FLATTERS] * (summary["chosenOn"] == "test"):
        options.say(sentence)
    return summary
