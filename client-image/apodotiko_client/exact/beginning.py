"""An exact model's first step, and what it rules out in a training's file."""

import secrets

from apodotiko import limits
from apodotiko.actions.action import Request
from apodotiko.algorithms.exact.algorithm import ExactAlgorithm
from apodotiko.errors import InputError
from apodotiko.tasks.exact import ExactTask
from apodotiko.transport.tensors import Arrays


def require_suitable_spec(request: Request, has_start: bool) -> None:
    """Before any client is asked."""
    if has_start:
        raise InputError("spec.initialModel: an exact model starts from its rows alone; leave it out")
    if request.study and request.study.robustness:
        raise InputError("spec.robustness: an exact model only sums, and can bound no client; leave it out")
    if request.privacy and not request.is_private:
        cure = "write spec.privacy: {epsilon: 8} to protect each person, or leave it out and ask for approval"
        raise InputError(f"spec.privacy: noise for whole clients would cut the terms of an exact sum; {cure}")


def first_step(
    task: ExactTask, algorithm: ExactAlgorithm, request: Request, metadata: dict[str, str]
) -> tuple[Arrays, int]:
    """With the bytes of its largest contribution."""
    settings, sites = task.settings(), task.agreement["surveyed"] if task.steps().leaves_sites_out else []
    if task.steps().leaves_sites_out and (request.masking or len(sites) < 2):
        why = "would show each site's own sums, which masks hide" if request.masking else "needs two sites or more"
        raise InputError(f"spec.task.config.leaveOneSiteOut: {why}; leave it out")
    first = algorithm.first(settings, secrets.token_hex(8), sites)
    if (values := algorithm.procedure.most_values(settings)) > limits.SUMMED_VALUES:
        cure = "name fewer columns in spec.task.config.predictors, or for trees lower its depth or its bins"
        raise InputError(f"a step would take {values:,} sums, and the most is {limits.SUMMED_VALUES:,}; {cure}")
    return first.arrays(metadata), 8 * values
