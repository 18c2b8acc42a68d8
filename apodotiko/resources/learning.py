"""The parts of a training's spec that say how the model learns."""

from typing import Any, Literal, NamedTuple

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer
from pydantic.alias_generators import to_camel

from apodotiko.resources.schema import FreeForm, Rule, Schema, Word


class StrategySpec(Schema):
    name: Word = "apodotiko"
    """apodotiko, adaptive, fedavg, fedprox, scaffold, fedlesscan, fedbuff, fedcompass, fadas, or a third party's."""
    adjustment_rate: float = Field(0.2, gt=0, lt=1)
    """apodotiko: how fast a booster grows and old durations fade."""
    sit_out_rounds: int = Field(5, ge=0, le=1000)
    """apodotiko: rounds that a client sits out after a failure."""
    selection: Literal["score", "random"] = "score"
    """apodotiko: how clients that were invoked before are drawn."""
    staleness_weight: Literal["inverseSqrt", "roundRatio"] = "inverseSqrt"
    """apodotiko: an update from round t weighs 1 / sqrt(T - t + 1), or t / T, in round T."""
    proximal_mu: float = Field(0.01, ge=0, le=1000)
    """fedprox: strength of the pull towards the round's model."""
    round_timeout_seconds: int = Field(540, ge=1, le=604_800)
    """fedlesscan: a round closes after this long."""
    max_local_steps: int = Field(100, ge=1, le=10_000_000)
    """fedcompass: the most batches in one fit."""
    min_steps_share: float = Field(0.2, gt=0, le=1)
    """fedcompass: the fewest batches in one fit, as a share of the most."""
    latest_time_factor: float = Field(1.2, ge=1, le=1000)
    """fedcompass: a group is waited for this many times as long as it is expected to take."""
    global_rate: float = Field(0.003, gt=0, le=1000)
    """fadas: the rate of the server's step."""
    delay_threshold: int = Field(8, ge=0, le=1_000_000)
    """fadas: with an update that is more rounds old than this, the rate is at most 1 over its age."""
    config: FreeForm = {}
    """Options of a third party's strategy."""


class ServerStep(Schema):
    name: Literal["average", "momentum", "adam", "yogi", "adagrad", "amsgrad", "orthogonal", "relative"] = "average"
    """The server's optimiser. It moves trainable parameters only; buffers are averaged."""
    learning_rate: float | None = Field(None, gt=0, le=1000)
    """Default: 1 for average, momentum and orthogonal, 0.01 for the others."""
    momentum: float | None = Field(None, ge=0, lt=1)
    """Decay of the first moment. Default: 0.9, and 0 for adagrad."""
    beta2: float = Field(0.99, ge=0, lt=1)
    """Decay of the second moment, for adam, yogi and amsgrad."""
    epsilon: float = Field(0.001, gt=0, le=1)
    """Added to the root of the second moment."""


def _open(default: Any, **bounds: Any) -> Any:
    """A field whose default a task may replace. The CRD has none, so that an API server does not fill it in."""

    def without_default(schema: dict[str, Any]) -> None:
        del schema["default"]

    return Field(default, json_schema_extra=without_default, **bounds)


_OPEN = frozenset(
    {"batch_size", "optimizer", "learning_rate", "learning_rate_decay", "momentum", "weight_decay", "batches_per_step"}
)


class LocalTraining(Schema):
    # A field that is written is followed, and one that is left out is open to the task. So the two differ even where
    # their values are equal, and every dump keeps them apart.

    epochs: int = Field(1, ge=1, le=10_000)
    """Passes over the client's data."""
    batch_size: int = _open(32, ge=1, le=1_000_000)
    """Samples in one batch, also of a task's own DataLoader. Default: the task's, or 32."""
    optimizer: Literal["adam", "adamw", "sgd"] = _open("adam")
    """Starts afresh in every invocation. A task's optimizer() must give this kind. Default: the task's, or adam."""
    learning_rate: float = _open(0.001, gt=0, le=1000)
    """The optimiser's step size. Default: the task's, or 0.001."""
    learning_rate_decay: float = _open(1.0, gt=0, le=1)
    """Each round multiplies the step size by this: round r has learningRate * learningRateDecay^(r - 1). Default: the
    task's, or 1."""
    momentum: float = _open(0.0, ge=0, lt=1)
    """For sgd. Default: the task's, or 0."""
    weight_decay: float = _open(0.0, ge=0, le=1000)
    """As the optimiser defines it. Default: the task's, or 0."""
    max_gradient_norm: float | None = Field(None, gt=0, le=1e12)
    """Before each step, a gradient with a larger norm is scaled down to this."""
    batches_per_step: int = _open(1, ge=1, le=1_000_000)
    """Gradient accumulation: so many batches make one step, as one larger batch would. Default: the task's, or 1."""
    mixed_precision: Literal["bfloat16", "float16"] | None = None
    """Runs each training batch under torch.autocast. The weights keep their type."""

    rules = (
        Rule(
            "momentum",
            "momentum needs optimizer: sgd",
            "!has(self.momentum) || self.momentum == 0.0 || (has(self.optimizer) && self.optimizer == 'sgd')",
            lambda local: local.momentum == 0 or local.optimizer == "sgd",
        ),
    )

    @model_serializer(mode="wrap")
    def _without_open_fields(self, dump: SerializerFunctionWrapHandler) -> Any:
        left_out = {spelling for name in _OPEN - self.model_fields_set for spelling in (name, to_camel(name))}
        return {name: value for name, value in dump(self).items() if name not in left_out}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LocalTraining) and self.manifest() == other.manifest()

    def names(self, field: str) -> bool:
        """Whether the field, spelt as in Python, was written and not left out."""
        return field in self.model_fields_set

    def filled(self) -> "LocalTraining":
        """As release 0.1.0 stored it, in a resource and in a checkpoint: with every default written out."""
        return self.model_copy(update={name: getattr(self, name) for name in _OPEN})

    def unfilled(self) -> "LocalTraining":
        """If it looks `filled`, what it meant to release 0.1.0, which took a default for a field that was left out."""
        is_filled = self.model_fields_set >= _OPEN
        return LocalTraining(**self.model_dump(exclude_defaults=True)) if is_filled else self

    def after_rounds(self, rounds: int) -> "LocalTraining":
        """With the step size that is left after so many rounds. It `names` the same fields."""
        rate = self.learning_rate * self.learning_rate_decay ** max(0, rounds)
        values: dict[str, Any] = dict(self) | {"learning_rate": rate}
        return LocalTraining.model_construct(set(self.model_fields_set), **values)


class Robustness(Schema):
    method: Literal["clip", "median", "trimmedMean"]
    """Bounds each update's norm, or takes each weight's median or trimmed mean. Sample counts are ignored."""
    clip_norm: float | None = Field(None, gt=0, le=1e12)
    """clip: the largest norm of a change. Default: the median of the fold's norms."""
    trim_fraction: float = Field(0.2, gt=0, lt=0.5)
    """trimmedMean: the share that is cut from each end, rounded up."""


class ClientNoise(NamedTuple):
    clip_norm: float
    noise_multiplier: float


class Privacy(Schema):
    epsilon: float | None = Field(None, ge=0.05, le=1000)
    """Protects each person, in the model and in every figure. The training divides it among its steps, and each client
    adds its own noise. No other field is needed."""
    delta: float = Field(1e-5, ge=1e-15, lt=1)
    """The delta that epsilon is given for."""
    clip_norm: float | None = Field(None, gt=0, le=1e12)
    """To protect whole clients instead, as suits a large fleet: the largest norm of one client's change."""
    noise_multiplier: float | None = Field(None, ge=0.01, le=1e6)
    """For whole clients: the Gaussian noise, in units of clipNorm."""
    max_epsilon: float | None = Field(None, gt=0, le=1e9)
    """For whole clients: stop before epsilon would pass this."""
    noise: Literal["server", "client"] = "server"
    """For whole clients: who adds the noise. With client, no exact update ever leaves a client."""

    rules = (
        Rule(
            "epsilon",
            "set epsilon to protect each person, or both clipNorm and noiseMultiplier to protect whole clients",
            "has(self.epsilon) || (has(self.clipNorm) && has(self.noiseMultiplier))",
            lambda it: it.epsilon or (it.clip_norm and it.noise_multiplier),
        ),
        Rule(
            "epsilon",
            "sets the noise itself; clipNorm, noiseMultiplier and maxEpsilon are for whole clients, so leave them out",
            "!has(self.epsilon) || !(has(self.clipNorm) || has(self.noiseMultiplier) || has(self.maxEpsilon))",
            lambda it: not (it.epsilon and (it.clip_norm or it.noise_multiplier or it.max_epsilon)),
        ),
        Rule(
            "delta",
            "is the chance that a person is not protected, so with epsilon it must be at most 0.001",
            "!has(self.epsilon) || self.delta <= 0.001",
            lambda it: not it.epsilon or it.delta <= 0.001,
        ),
    )

    def of_whole_clients(self, by: Literal["server", "client"]) -> ClientNoise | None:
        """If it protects whole clients, and that side adds the noise."""
        if self.clip_norm and self.noise_multiplier and self.noise == by:
            return ClientNoise(self.clip_norm, self.noise_multiplier)
        return None
