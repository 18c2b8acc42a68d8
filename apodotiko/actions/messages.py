"""The bodies of `PUT /invocations/{id}` on a client function."""

from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, field_validator

from apodotiko import limits
from apodotiko.engine.events import Compared, Refusal
from apodotiko.engine.state import Action, Sizes
from apodotiko.reductions.encodings import Encoding
from apodotiko.resources.learning import LocalTraining, Privacy
from apodotiko.resources.training import Metric
from apodotiko.secure.masked import Terms
from apodotiko.transport.parts import Destination
from apodotiko.transport.versions import MESSAGE_VERSION

Count = Annotated[int, Field(gt=-(2**62), lt=2**62)]
MetricName = Annotated[str, Field(max_length=63)]


class _Message(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, frozen=True, protected_namespaces=())


class Placement(_Message):
    name: str
    index: int
    count: int


class AloneTraining(_Message):
    rounds: int = Field(ge=1, le=10_000_000)
    metric: Metric
    """Picks the best of the rounds."""


class Links(_Message):
    """Presigned URLs, for exactly the objects that this invocation needs."""

    model: str | None = None
    frozen: str | None = None
    first: str | None = None
    """The training's first model, from which a client trains alone."""
    control: str | None = None
    state: str | None = None
    out: Destination | None = None
    frozen_out: Destination | None = None
    control_out: Destination | None = None
    state_out: Destination | None = None
    surveys: dict[str, str] = {}
    tallies: dict[str, str] = {}
    """With these, the evaluator merges the clients' tallies and reads no test set."""
    shards: dict[str, str] = {}
    """By file name. With these, `model` is the index of a starting model in shards."""
    shards_out: list[Destination] = []
    """For publish. With these, `out` is for their index."""
    ca: str | None = None


class Request(_Message):
    format_version: int = MESSAGE_VERSION
    action: Action
    run_id: str
    task: str
    config: dict[str, Any] = {}
    seed: int = 0
    shuffle_seed: int = 0
    client: Placement | None = None
    model_round: int = 0
    local: LocalTraining = LocalTraining()
    max_samples: int | None = None
    proximal_mu: float = 0.0
    encoding: Encoding = "weights"
    masking: Terms | None = None
    """Goes with the encoding masked, which a release that cannot mask refuses. It would overlook this field."""
    privacy: Privacy | None = None
    control_variates: bool = False
    shares_tallies: bool = False
    """An evaluation may write the states of its metric objects to `out`."""
    state_from: Count | None = None
    """The fit that wrote the client's own state. A site finds it at home by this, and ignores the links for it."""
    state_to: Count | None = None
    """What the state that this fit writes will be called."""
    alone: AloneTraining | None = None
    """For compare."""
    needs_gpu: bool = False
    """The client is paid for as a GPU, so it must refuse rather than train on the CPU."""
    sizes: Sizes | None = None
    """For initialize: what the links were made for. None if they take any size, or can be no others."""
    counts_random_layers: bool = False
    """For initialize."""
    links: Links = Links()


class Reply(_Message):
    refusal: Refusal | None = None
    message: str = ""
    samples: Count = 0
    trained_samples: Count = 0
    duration_seconds: float = 0.0
    metrics: dict[MetricName, float] = Field({}, max_length=limits.METRICS)
    counts_per_sample: dict[MetricName, Annotated[float, Field(gt=0)]] = Field({}, max_length=limits.METRICS)
    """For a metric that is a mean over other things than samples, such as tokens: how many a sample has."""
    has_tallies: bool = False
    tallied: list[MetricName] = Field([], max_length=limits.METRICS)
    """The metrics that the tallies stand for. `metrics` has this client's own values of them."""
    compared: dict[MetricName, Compared] = Field({}, max_length=limits.METRICS)
    """From compare, whose `samples` are the held-out ones and whose `trained_samples` are those of one epoch."""
    alone_rounds: Count = 0
    hides_counts: bool = False
    """A comparison's counts are a site's stand-ins."""
    compares_alone: bool = False
    cold: bool = False
    has_frozen: bool = False
    parameters: Count = 0
    random_layers: Count = 0
    has_central_test: bool = True
    needs_survey: bool = False
    sizes: Sizes | None = None
    needs_parts: bool = False
    """The first model is large and was not uploaded. Ask again, with links for these `sizes`."""
    keeps_client_state: bool = False
    warnings: list[str] = Field([], max_length=limits.WARNINGS)
    device: str = Field("", max_length=128)
    """What the work ran on: cpu, or the card's name."""
    traceback: str = Field("", max_length=limits.TRACEBACK_CHARACTERS)
    """Of the task's exception. Only a laptop's own worker gives it."""

    @field_validator("sizes")
    @classmethod
    def _within_limits(cls, sizes: Sizes | None) -> Sizes | None:
        if sizes and not 1 <= len(sizes.published) <= limits.SHARDS:
            raise ValueError(f"a model has from 1 to {limits.SHARDS} shards")
        return sizes


class Failure(Reply):
    """The refusal of a training's own pod, whose `message` may quote data."""

    public_message: str = ""
    """As much of it as is known to quote none."""
