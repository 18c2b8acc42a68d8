"""What every action has, and the messages that carry one: the bodies of `PUT /invocations/{id}`.

The engine gives an action its fields, the driver signs a URL for each of its objects, a trainer performs it, and at a
site its `of_noisy` or its `release` decides what of the product may leave: under the budget, or by an approval.
"""

import inspect
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, Generic, Literal, Protocol, Self, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, SerializeAsAny, model_validator

from apodotiko import limits
from apodotiko.accountant import Noise
from apodotiko.actions.objects import Assignment, Objects
from apodotiko.actions.site_rules import DeclinedError, SiteRules
from apodotiko.actions.study import Study
from apodotiko.counts import Counts
from apodotiko.errors import presentable
from apodotiko.json_type import Json
from apodotiko.reductions.encodings import Encoding
from apodotiko.resources.learning import ClientNoise, LocalTraining, Privacy
from apodotiko.resources.training import Metric
from apodotiko.secure.masked import Terms
from apodotiko.transport.parts import Destination
from apodotiko.transport.tensors import Arrays
from apodotiko.transport.versions import MESSAGE_VERSION

Whole = Annotated[int, Field(gt=-(2**62), lt=2**62)]
MetricName = Annotated[str, Field(max_length=63), AfterValidator(lambda name: presentable(name)[:63])]
"""Cleaning can lengthen a name, which must pass again when its event is read from the store."""
MetricValues = Annotated[dict[MetricName, float], Field(max_length=limits.METRICS)]
# `error`, `timeout` and `fatal`, which will never pass, count against the client. The others do not.
Refusal = Literal[
    "error", "fatal", "timeout", "busy", "empty", "store", "unreachable", "declined", "lostState", "lostControl"
]


class Message(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, frozen=True, protected_namespaces=())


class Result(Message):
    action: str

    def figures(self) -> dict[str, Any]:
        """Those fields of `InvocationRecord` that it fills. The recorded event holds all of it."""
        return {}


R_co = TypeVar("R_co", bound=Result, covariant=True)


@dataclass(frozen=True)
class Product(Generic[R_co]):
    """All that a trainer made. It is exact, and leaves a site only as its action's `release` builds it anew."""

    result: R_co | None
    """None if the client has no samples to work on."""
    arrays: dict[str, Arrays] = field(default_factory=dict)
    """By the name of the object to write, in the order of their upload."""
    documents: dict[str, str] = field(default_factory=dict)
    """The same for JSON texts, which are uploaded last."""
    state: Arrays | None = None
    """What the client keeps. It is not among `arrays`, since a site must never upload it."""
    counts: Counts | None = None
    """Under a budget, all that a survey or an evaluation has found."""
    least_samples: int = 0
    """At a site, the fewest of its samples that are sure to be of `leastCount` persons. 0 if it names no persons."""
    objection: str = ""
    """At a site, why these sums would show a few persons unless they are masked. It names no column."""
    warnings: list[str] = field(default_factory=list)
    message: str = ""


class Workplace(Protocol):
    """What a trainer offers an action. It reads its inputs as files, and never sees a URL."""

    @property
    def task(self) -> Any: ...

    @property
    def client(self) -> Any:
        """The `apodotiko.Client` that the work is for."""

    def loaded_model(self) -> Any:
        """The task's model, with the weights that the request names."""

    def training_samples(self) -> int: ...

    def survey(self) -> dict[str, Any]: ...

    # What needs torch lives in the client.
    def survey_counts(self, question: Json) -> Counts: ...

    def held_out_counts(self) -> Counts: ...

    def first_model(self) -> Product[Any]: ...

    def update(self) -> Product[Any]:
        """By the task's algorithm."""

    def descended(self) -> Product[Any]:
        """The update of local gradient descent."""

    def summed(self) -> Product[Any]:
        """The sums that an exact model's step asks for."""

    def measures(self, shares_tallies: bool) -> Product[Any]: ...

    def merged_tallies(self) -> Product[Any]: ...

    def comparison(self, rounds: int, metric: Metric) -> Product[Any]: ...

    def published_model(self, shard_count: int) -> Product[Any]: ...


class Action(Message):
    name: str

    result_type: ClassVar[type[Result]]
    performer: ClassVar[Literal["client", "evaluator", "either"]] = "client"
    trains: ClassVar[bool] = False
    """A client does one such action at a time, and the others beside it, so that they never hold up a round."""
    needs_model: ClassVar[bool] = True
    contribution: ClassVar[str | None] = None
    """The object that goes into a fold. It gets the noise and the mask, and a site's ledger is charged for it."""

    @abstractmethod
    def objects(self, assignment: Assignment) -> Objects:
        """What it reads and writes in the store."""

    @abstractmethod
    def perform(self, workplace: Workplace) -> Product[Any]: ...

    @abstractmethod
    def release(self, exact: Product[Any], request: "Request", site: SiteRules) -> Product[Any]:
        """Builds afresh what may leave a site for an approved study. A new field thus stays until it is named here."""

    def objections(self, request: "Request") -> Iterator[DeclinedError]:
        """Why a site declines it, without a look at the data."""
        return iter(())

    def departures(self, request: "Request", study: Study) -> Iterator[str]:
        """The settings in which it asks for more than its study says."""
        return iter(())

    def without_approval(self, request: "Request") -> Product[Any] | None:
        """A site's answer, made without its data, if the training need not wait for an approval of this."""
        return None

    def bounded(self, request: "Request", site: SiteRules) -> Self:
        """As much of it as a site will do."""
        return self

    def of_noisy(self, counts: Counts | None) -> Product[Any] | None:
        """What leaves under a budget, besides its contribution. None if nothing of it can leave so."""
        return None

    def exposure(self, request: "Request") -> str | None:
        """Why the noise or the mask that is asked for could not protect it. No client performs it then."""
        return None

    def masked_object(self, request: "Request") -> str | None:
        """The object that leaves under a mask, with nothing beside it."""
        return self.contribution if request.masking else None

    def contribution_encoding(self) -> Encoding:
        return "weights"

    def next_state(self) -> int | None:
        """The name of the client's state that it writes, by which a later request's `state_from` asks for it."""
        return None


class EvaluatorsAction(Action):
    """It gives whole tensors or reads others' results, so no site performs it."""

    performer = "evaluator"

    def release(self, exact: Product[Any], request: "Request", site: SiteRules) -> Product[Any]:
        raise DeclinedError("tasks", f"a site does not {self.name}")


ACTIONS: dict[str, type[Action]] = {}
A = TypeVar("A", bound=Action)


def registered(action: type[A]) -> type[A]:
    if inspect.isabstract(action):
        raise TypeError(f"the action {action.__name__} lacks {', '.join(sorted(action.__abstractmethods__))}")
    ACTIONS[action.model_fields["name"].default] = action
    return action


def _named(value: Mapping[str, Any], key: str) -> type[Action]:
    if not isinstance(name := value.get(key), str) or name not in ACTIONS:
        raise ValueError(f"its {key} must be one of {', '.join(ACTIONS)}")
    return ACTIONS[name]


def _typed_action(value: Any) -> Any:
    return _named(value, "name").model_validate(value) if isinstance(value, dict) else value


def _typed_result(value: Any) -> Any:
    return _named(value, "action").result_type.model_validate(value) if isinstance(value, dict) else value


AnyAction = Annotated[SerializeAsAny[Action], BeforeValidator(_typed_action)]
AnyResult = Annotated[SerializeAsAny[Result], BeforeValidator(_typed_result)]


class Placement(Message):
    name: str
    index: int
    count: int


class Links(Message):
    """Presigned URLs for exactly the action's objects, by their names."""

    reads: dict[str, str] = {}
    writes: dict[str, Destination] = {}
    ca: str | None = None


class Request(Message):
    """An action, with what holds for all work of its training and its client."""

    format_version: int = MESSAGE_VERSION
    action: AnyAction
    run_id: str
    task: str
    config: dict[str, Any] = {}
    seed: int = 0
    shuffle_seed: int = 0
    client: Placement | None = None
    model_round: int = 0
    local: LocalTraining = LocalTraining()
    algorithm: str = Field("gradient-descent", max_length=63)
    """A mask must suit its reduction."""
    privacy: Privacy | None = None
    noise: Noise | None = None
    """This release's part of `privacy.epsilon`."""
    masking: Terms | None = None
    study: Study | None = None
    state_from: Whole | None = None
    """The fit that wrote the client's own state. A site finds it at home by this, and ignores the links for it."""
    needs_gpu: bool = False
    """The client is paid for as a GPU, so it must refuse rather than train on the CPU."""
    links: Links = Links()

    @model_validator(mode="after")
    def _names_its_client(self) -> "Request":
        if self.client is None and self.action.performer == "client":
            raise ValueError(f"client: is required for {self.action.name}")
        if self.client and ("/" in self.client.name or self.client.name.startswith(".")):
            raise ValueError("client.name: is not the name of a resource")
        return self

    @model_validator(mode="after")
    def _has_the_noise_that_it_needs(self) -> "Request":
        needs_noise = self.is_private and self.action.of_noisy(Counts()) is not None
        if needs_noise != (self.noise is not None):
            raise ValueError("noise: is for a survey, a fit or an evaluation under privacy.epsilon, and required there")
        if self.noise and self.noise.sampling_rate < 1 and not self.action.contribution:
            raise ValueError("noise.sampling_rate: only a fit takes a sample")
        return self

    @property
    def is_private(self) -> bool:
        """Whether its training protects each person."""
        return bool(self.privacy and self.privacy.epsilon)

    @property
    def client_noise(self) -> ClientNoise | None:
        """The noise that the client is to add to its whole change."""
        return self.privacy.of_whole_clients("client") if self.privacy else None

    @property
    def charge(self) -> Noise | None:
        """What its answer tells about one person. None if that answer is exact."""
        whole = self.client_noise if self.action.contribution else None
        return Noise(whole.noise_multiplier) if whole else self.noise


class Reply(Message):
    """Either a result or a refusal."""

    result: AnyResult | None = None
    refusal: Refusal | None = None
    message: str = ""
    public_message: str = ""
    """From a training's own pod, whose `message` may quote data: as much of it as is known to quote none."""
    warnings: list[str] = Field([], max_length=limits.WARNINGS)
    cold: bool = False
    device: str = Field("", max_length=128)
    """What the work ran on: cpu, or the card's name."""
    traceback: str = Field("", max_length=limits.TRACEBACK_CHARACTERS)
    """Of the task's exception. Only a laptop's own worker gives it."""

    @classmethod
    def of(cls, product: Product[Any]) -> Self:
        if product.result is None:
            return cls(refusal="empty", message="it has no training samples")
        return cls(result=product.result, message=product.message, warnings=product.warnings[: limits.WARNINGS])
