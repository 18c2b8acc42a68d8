"""An exact model's rounds are the steps of one computation. Half of it is no model, so nothing may cut it short."""

from collections.abc import Iterator

from apodotiko.engine import budget, stopping
from apodotiko.engine.bookkeeper import Bookkeeper
from apodotiko.engine.records import EvaluationRecord
from apodotiko.engine.stages.quorum import named
from apodotiko.engine.state import State
from apodotiko.progress import Progress
from apodotiko.resources.training import Stop

NO_RESULT, UNUSED = "NoResult", "UnusedFields"


def note(bookkeeper: Bookkeeper, progress: Progress) -> None:
    """After a fold."""
    state = bookkeeper.state
    if progress.loss is not None:
        when = state.rounds, state.seconds, state.totals.cost_usd
        bookkeeper.commands.append(EvaluationRecord(*when, {"loss": progress.loss}, split=progress.split))
    for warning in progress.warnings:
        bookkeeper.warn("Result", warning)
    state.training.result = progress.result
    if progress.failure:
        bookkeeper.fail(NO_RESULT, progress.failure)
        forget(state)


def forget(state: State) -> None:
    """The next try begins with the surveys, and may have other data and options."""
    own = state.training
    own.model = own.moments = None
    own.result, own.first_whole_round, own.first_round_of_all = "", 0, 0


def fail_if_cut_short(bookkeeper: Bookkeeper) -> None:
    state = bookkeeper.state
    if not state.steps or state.training.result or state.fold:
        return
    waiting = {it.client for it in state.training.updates} | {it.client for it in state.fits.values()}
    if spent := [name for name in state.clients if name not in waiting and not budget.may_release(state, name)]:
        cure = "mend what made them fail, and begin a new training"
        bookkeeper.fail("PrivacyBudget", f"failed fits have used up spec.privacy.epsilon at {named(spent)}; {cure}")
    elif limit := stopping.limit_reached(state):
        bookkeeper.fail(limit[0], f"{limit[1]}, and the model is not finished; extend spec.stop to go on")


def unused_fields(state: State) -> Iterator[str]:
    spec, usual = state.spec, Stop().manifest()
    stops = [it for it in spec.stop.manifest().items() if it not in usual.items()]
    names = [f"stop.{name}" for name, _ in stops if name not in ("maxSeconds", "maxCostUsd")]
    local = spec.local_training.unfilled().manifest().items()
    names += [f"localTraining.{name}" for name, it in local if (name, it) != ("epochs", 1)]
    names += ["serverStep"] * bool(spec.server_step) + ["evaluation.compareAlone"] * bool(spec.evaluation.compare_alone)
    if names:
        listed = ", ".join(f"spec.{it}" for it in names)
        yield f"an exact model is set by spec.task.config, and ends by itself; so these have no effect: {listed}"
