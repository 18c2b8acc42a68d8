"""The evaluator builds a training's first model, and says what it is like.

It may answer with a need in place of a model, and is then asked again. A task that agrees on its inputs needs the
clients' surveys. A large model needs links for an upload in parts, which cannot be made before its size is known.
"""

from typing import Literal

from pydantic import Field, field_validator

from apodotiko import limits
from apodotiko.actions.action import EvaluatorsAction, Message, Product, Result, Whole, Workplace, registered
from apodotiko.actions.objects import Assignment, Objects, Sizes
from apodotiko.counts import Inquiry, PrivateTraining
from apodotiko.json_type import Json
from apodotiko.store import layout
from apodotiko.store.layout import Document

SURVEY_PREFIX = "survey/"
SHARD_PREFIX = "shard/"
"""With these among the links, `model` is the index of a starting model in shards."""


class Steps(Message):
    """Of an exact model, whose algorithm says when it is done."""

    most: int = Field(ge=1, le=10**6)
    """The rounds that one fit can take."""
    leaves_sites_out: bool = False
    """It is also fitted once without each client."""
    measured_on: Literal["training", "test"] | None = "test"
    documents: list[Document] = Field([], max_length=2)
    """What is published beside the model."""


class Traits(Message):
    """Of a training's model and task. They hold from the first model on."""

    algorithm: str = Field("gradient-descent", max_length=63)
    waits_for_all: bool = False
    """Its algorithm needs every client in every round."""
    parameters: Whole = 0
    """How many numbers the model trains; 0 if it is not known."""
    random_layers: Whole = 0
    """The first model's weight matrices, if all were drawn at random and the strategy asked."""
    has_central_test: bool = True
    keeps_client_state: bool = False
    """The task has local layers or a client_state, so every fit writes a state."""
    chooses_on_validation: bool = False
    """Each round's model is measured on the validation data, and only the published one on the test data."""
    private: PrivateTraining | None = None
    """Under a budget."""
    steps: Steps | None = None


class InitializeResult(Result):
    action: str = "initialize"
    needs: Literal["surveys", "parts"] | None = None
    inquiry: Inquiry | None = None
    """Under a budget, the survey that it needs."""
    sizes: Sizes | None = None
    traits: Traits = Traits()
    has_frozen: bool = False
    compares_alone: bool = False
    """The task's default for spec.evaluation.compareAlone."""

    @field_validator("sizes")
    @classmethod
    def _within_limits(cls, sizes: Sizes | None) -> Sizes | None:
        if sizes and not 1 <= len(sizes.published) <= limits.SHARDS:
            raise ValueError(f"a model has from 1 to {limits.SHARDS} shards")
        return sizes


@registered
class Initialize(EvaluatorsAction):
    name: str = "initialize"
    control_variates: bool = False
    counts_random_layers: bool = False
    sizes: Sizes | None = None
    """What the links were made for. None if they take any size, or can be no others."""
    question: Json | None = None
    """Under a budget, what the surveys answer."""
    surveys: dict[str, int] = Field({}, exclude=True)

    result_type = InitializeResult
    needs_model = False

    def objects(self, assignment: Assignment) -> Objects:
        """spec.initialModel lies outside the training's store, so the driver adds its links."""
        id, sizes = assignment.id, assignment.sizes
        return Objects(
            {SURVEY_PREFIX + client: layout.survey(it) for client, it in sorted(self.surveys.items())},
            {"model": (layout.model(id), sizes.model), "frozen": (layout.frozen(id), sizes.frozen)},
        )

    def perform(self, workplace: Workplace) -> Product[InitializeResult]:
        return workplace.first_model()
