"""The state of the way to a first model, and what is known from then on."""

from dataclasses import dataclass, field

from apodotiko.actions.initialize import Traits
from apodotiko.actions.objects import Sizes
from apodotiko.engine.state.shared import Model


@dataclass(slots=True)
class PreparingState:
    surveys: dict[str, int] = field(default_factory=dict)
    """Until there is a first model: the invocation that wrote each client's survey."""
    sizes: Sizes = Sizes()
    """As the evaluator told them. The driver offers uploads in parts by them."""
    traits: Traits = Traits()
    first_model: Model | None = None
    """Kept if the clients are to train alone from it."""
    frozen: int | None = None
    """The invocation that wrote the tensors that never change."""
