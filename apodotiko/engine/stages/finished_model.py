"""An exact model is measured once, when it is finished. Its rounds' models are only steps on the way."""

from apodotiko.engine.stages.best_model import BestModel
from apodotiko.engine.state import Evaluated
from apodotiko.engine.state.evaluating import Evaluation


class FinishedModel(BestModel):
    def due(self) -> Evaluation | None:
        state, own = self._state, self._own
        assert state.model and state.steps
        if not state.training.result or (own.best and own.best.model == state.model):
            return None
        if state.steps.measured_on is None:
            own.latest = own.best = Evaluated(state.model, {})
            return None
        return Evaluation(state.model, asks_all=True)

    def measured(self, evaluation: Evaluation, result: Evaluated) -> None:
        self._own.latest = self._own.best = result
