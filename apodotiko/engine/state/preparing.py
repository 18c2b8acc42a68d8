"""The state of the way to a first model, and what is known from then on."""

from dataclasses import dataclass, field

from apodotiko.actions.initialize import Traits
from apodotiko.actions.objects import Sizes
from apodotiko.counts import Inquiry
from apodotiko.engine.state.shared import Model


@dataclass(frozen=True, slots=True)
class Allowance:
    """What is left of spec.privacy.epsilon after the surveys, in shares of the whole."""

    rounds: int
    fit_share: float
    sampling_rate: float
    learning_rate: float
    evaluations: int
    evaluation_share: float
    reserve: float
    """What a client keeps for the last evaluation."""


@dataclass(slots=True)
class PreparingState:
    surveys: dict[str, int] = field(default_factory=dict)
    """Until there is a first model: the invocation that wrote each client's survey."""
    inquiry: Inquiry | None = None
    """Under a budget, what those surveys answer."""
    is_interrupted: bool = False
    """A suspension may have cancelled some of them."""
    lacks_surveys: bool = False
    """Some were missed that an exact model needs."""
    allowance: Allowance | None = None
    sizes: Sizes = Sizes()
    """As the evaluator told them. The driver offers uploads in parts by them."""
    traits: Traits = Traits()
    first_model: Model | None = None
    """Kept if the clients are to train alone from it."""
    frozen: int | None = None
    """The invocation that wrote the tensors that never change."""
