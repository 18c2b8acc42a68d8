"""What a spec asks of a run that has ended under another: to go on, or nothing that the run can give."""

from apodotiko.engine.state import State
from apodotiko.engine.stopping import disowns_result, trains_on
from apodotiko.resources.training import TrainingSpec
from apodotiko_operator.problems import BlockedError
from apodotiko_operator.runs.inputs import has_new_inputs

_OF_THE_RESOURCE = ("suspend", "deletionPolicy", "ttlSecondsAfterFinished", "mlflow", "store", "continueFrom")
_NOT_OF_A_RESULT = ("aggregator", "invocationTimeoutSeconds", "outageTimeoutSeconds", "onLostState", "simulation")
"""These can still mend a failure."""


def edits_since_end(state: State, spec: TrainingSpec) -> list[str]:
    """The fields in which the spec asks for something else than the run has done."""
    harmless = _OF_THE_RESOURCE + (_NOT_OF_A_RESULT if state.phase == "Succeeded" else ())
    if state.spec.local_training in (spec.local_training.filled(), spec.local_training.unfilled()):
        harmless += ("localTraining",)
    return [name for name in state.spec.differences(spec) if name not in harmless]


def reopens(state: State, spec: TrainingSpec, is_taken_over: bool) -> bool:
    """Raises BlockedError if a finished run would only pass its result off as that of this spec."""
    edits = edits_since_end(state, spec)
    if state.phase == "Failed":
        return is_taken_over or bool(edits)
    others = [name for name in edits if name != "stop" or disowns_result(state, spec.stop)]
    if others and not ("stop" in edits and trains_on(state, spec, has_new_inputs(state.spec, spec))):
        raise BlockedError(
            "RunDiffers",
            f"spec.{others[0]}: has changed since the run finished, so its result is not of this spec. To train on, "
            "extend spec.stop; to keep the result, change it back; to start afresh, delete the training and apply "
            "its file without spec.continueFrom",
        )
    return bool(edits)
