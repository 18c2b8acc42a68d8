"""One fold, from the plan to the stored model and outcome.

The contributions are read as streams while the next model goes to a temporary file. A bad one shows only on the way,
so such a pass is thrown away and done again without it. That costs a clean fold nothing.
"""

from contextlib import AbstractContextManager, closing
from functools import partial
from typing import IO

from apodotiko.algorithms.interface import Advanced, Algorithm
from apodotiko.algorithms.plan import FoldOutcome, FoldPlan
from apodotiko.algorithms.registry import algorithm_named
from apodotiko.errors import ApodotikoError, InputError, explain
from apodotiko.reductions.encodings import thawed_names
from apodotiko.reductions.frozen_part import FrozenPart
from apodotiko.reductions.interface import (
    Contributions,
    OutgrownError,
    Reduction,
    SpoiledError,
    Stream,
    UnavailableError,
)
from apodotiko.reductions.stretches import Combined, Sum
from apodotiko.secure.masked import Unmask
from apodotiko.transport.transfer import Transfer


def run_fold(plan: FoldPlan, files: bool = False, own_helper: Unmask | None = None) -> FoldOutcome:
    """The outcome is stored last, so whoever finds it also finds the model."""
    transfer = Transfer(plan.ca, files)
    try:
        algorithm = algorithm_named(plan.algorithm)
        reduction = algorithm.reduction(plan.guard)
        if plan.guard and isinstance(reduction, Sum):
            raise InputError(f"spec.robustness, spec.privacy: {plan.algorithm} only sums, and would bound no client")
        if plan.masking:
            from apodotiko.secure.reduction import Masked  # A Job's start is on every round's path.

            reduction = Masked(reduction, plan.masking, own_helper)
        outcome = _fold(plan, algorithm, reduction, transfer)
        transfer.create(plan.outcome_out_url, lambda file: file.write(outcome.encode()))
    except ApodotikoError as error:
        return FoldOutcome(error=explain(error))
    return outcome


def _fold(plan: FoldPlan, algorithm: Algorithm, reduction: Reduction[Combined], transfer: Transfer) -> FoldOutcome:
    def opened(url: str) -> AbstractContextManager[Stream]:
        return closing(transfer.open(url))

    with opened(plan.model_url) as stream:
        model = stored = stream.header()
    contributions = Contributions(plan.parts, opened, encoding=plan.encoding)
    contributions.is_remote = not plan.model_url.startswith("file:")
    contributions.first_values = frozen = FrozenPart(partial(opened, plan.frozen_url)) if plan.frozen_url else None
    if frozen:
        frozen.expect(thawed_names(stored))
    progress = None
    try:
        while contributions.accepted:
            contributions.header = algorithm.contribution(model)
            try:
                with contributions.held:
                    combined = reduction.reduce(contributions)
                    advanced = algorithm.advance(plan, model, combined, contributions)
                    _store(plan, advanced, combined, transfer)
                progress = advanced.progress
                break
            except OutgrownError:
                model = algorithm.grown(plan, stored, contributions)
            except SpoiledError:
                model = stored  # What only a rejected update brought stays frozen.
    except UnavailableError as error:  # This outcome is stored, since a Job's exit could not tell it from a failure.
        return FoldOutcome(error=explain(error), is_unavailable=True)
    finally:
        if frozen:
            frozen.close()
    deferred = [part.id for part in plan.parts if part.id in contributions.deferred]
    return FoldOutcome(
        dict(sorted(contributions.rejected.items())),
        deferred=deferred,
        cut=contributions.cut,
        unused=contributions.unused,
        groups=contributions.groups,
        progress=progress,
    )


def _store(plan: FoldPlan, advanced: Advanced, combined: Combined, transfer: Transfer) -> None:
    def write_model(file: IO[bytes]) -> None:
        advanced.model(file)
        combined.confirm()

    created = transfer.create(plan.model_out_url, write_model)
    if created and advanced.moments and (url := plan.moments_out_url):
        created = transfer.create(url, advanced.moments)
    if not created:
        raise ApodotikoError("an earlier try at this fold left its output behind")
