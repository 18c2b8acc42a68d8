"""spec.localTraining as a task sees it: with the task's own defaults, or as the options of its own loop."""

from typing import Any

from apodotiko.resources.learning import LocalTraining
from apodotiko.resources.problems import validated
from apodotiko.task import Task, overrides


def with_defaults_of(task: Task, local: LocalTraining, samples: int | None, is_alone: bool = False) -> LocalTraining:
    """A rate is meant for its optimiser, so a spec that has chosen either is followed as it stands."""
    if not samples or not overrides(task, "default_local_training"):
        return local
    chosen = local.manifest()
    if "optimizer" in chosen or "learningRate" in chosen:
        return local
    # The engine plans by the spec's epochs, and a site's policy bounds them.
    fields = {**task.default_local_training(samples, is_alone), **chosen, "epochs": local.epochs}
    return validated(LocalTraining, fields, ("the task's default_local_training()",))


def own_loop_options(local: LocalTraining, rounds_done: int, proximal_mu: float = 0.0) -> dict[str, Any]:
    options = {name: value for name, value in local if value is not None}
    return options | {"round": rounds_done + 1, "proximal_mu": proximal_mu}
