"""`FederatedTraining`: what to train, on which clients, and when to stop."""

import json
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from apodotiko import limits
from apodotiko.resources import secure
from apodotiko.resources.client import ClientTemplate
from apodotiko.resources.learning import LocalTraining, Privacy, Robustness, ServerStep, StrategySpec
from apodotiko.resources.pods import PodOptions
from apodotiko.resources.schema import (
    Cpu,
    FreeForm,
    HttpUrl,
    LabelValue,
    Memory,
    Metadata,
    Name,
    Rule,
    Schema,
    ShortName,
    Word,
    text,
)
from apodotiko.resources.tracking import Mlflow

MetricName = Annotated[str, *text("[A-Za-z][-A-Za-z0-9_./@]*", 63, "a metric's name")]
RUN_PATTERN = "[a-z0-9][-a-z0-9.]*/[a-z0-9][-a-z0-9]*"


class TaskSpec(Schema):
    name: Word
    """An entry point of the group apodotiko.tasks in the client image."""
    config: FreeForm = {}
    """The task's own options."""

    @field_validator("config")
    @classmethod
    def _fits_in_a_request(cls, config: dict[str, Any]) -> dict[str, Any]:
        if len(json.dumps(config, allow_nan=False)) > limits.TASK_CONFIG_BYTES:
            raise ValueError(f"is larger than {limits.TASK_CONFIG_BYTES // 1024} KiB; put data in a volume")
        return config


class ClientPool(Schema):
    name: ShortName
    """Its clients are named TRAINING-POOL-0, TRAINING-POOL-1 and so on."""
    count: int = Field(ge=0, le=limits.CLIENTS)
    """How many clients to make."""
    template: ClientTemplate = ClientTemplate()
    """How each of them runs."""


class Requirement(Schema):
    key: str = Field(min_length=1, max_length=317)
    """A label's key."""
    operator: Literal["In", "NotIn", "Exists", "DoesNotExist"]
    """How the label relates to values."""
    values: list[LabelValue] = Field([], max_length=256)
    """For In and NotIn."""

    rules = (
        Rule(
            "values",
            "In and NotIn need values; Exists and DoesNotExist take none",
            "(self.operator in ['In', 'NotIn']) == (size(self.values) > 0)",
            lambda it: (it.operator in ("In", "NotIn")) == bool(it.values),
        ),
    )

    def matches(self, labels: dict[str, str]) -> bool:
        found = labels.get(self.key) in self.values if self.values else self.key in labels
        return found == (self.operator in ("In", "Exists"))


class Selector(Schema):
    match_labels: dict[str, LabelValue] = Field({}, max_length=64)
    """Labels that a client must have."""
    match_expressions: list[Requirement] = Field([], max_length=64)
    """Requirements that it must meet."""

    def matches(self, labels: dict[str, str]) -> bool:
        return self.match_labels.items() <= labels.items() and all(r.matches(labels) for r in self.match_expressions)


class Metric(Schema):
    name: MetricName
    """A metric that the task reports, or loss."""
    goal: Literal["maximize", "minimize"]
    """Which way is better."""
    target: float | None = None
    """Stop once the metric is at least this good."""


class Stop(Schema):
    """The first condition that is met ends the training."""

    target_accuracy: float | None = Field(None, gt=0, le=1)
    """Stop at this accuracy."""
    metric: Metric | None = None
    """The metric that picks the best model, with an optional target. Default: the loss on the task's validation
    set, or without one the accuracy, or else the loss."""
    max_rounds: int = Field(200, ge=1, le=10_000_000)
    """Stop after this many rounds. An exact model takes as many as it needs."""
    max_seconds: float | None = Field(None, gt=0, le=1e9)
    """Stop after this much training time. Suspension and outages do not count."""
    max_cost_usd: float | None = Field(None, gt=0, le=1e9)
    """Stop once the clients have cost this much."""
    patience_rounds: int | None = Field(None, ge=1, le=10_000_000)
    """Stop when the best model is this many rounds old."""

    rules = (
        Rule(
            "metric",
            "set targetAccuracy or metric, not both",
            "!has(self.targetAccuracy) || !has(self.metric)",
            lambda stop: stop.target_accuracy is None or stop.metric is None,
        ),
    )


class EvaluationSpec(Schema):
    mode: Literal["auto", "central", "federated"] = "auto"
    """auto is central if the task has a central test set, and federated if not."""
    clients: int = Field(10, ge=1, le=limits.CLIENTS)
    """On how many clients each new model is measured, at least. All clients confirm a target, the published model,
    and now and then the newest. Under secureAggregation, all clients measure each model."""
    samples: int = Field(500, ge=0, le=limits.SAMPLES)
    """While those clients hold fewer held-out samples than this, more join them, up to ten times as many."""
    compare_alone: bool | None = None
    """At the end, each client also trains alone, and the report shows both models on its held-out samples. Set it
    before the training begins. Default: true for the task table, and else false."""
    template: ClientTemplate | None = None
    """The function that makes the first model and evaluates centrally. Default: the first pool's, with no GPU."""


class StoreSpec(Schema):
    url: Annotated[
        str,
        *text(r"s3://[a-z0-9][-a-z0-9.]{1,62}(/[-A-Za-z0-9_][-A-Za-z0-9_.]*)*/?", 512, "like s3://bucket/prefix"),
    ]
    """s3://bucket, or s3://bucket/prefix."""
    endpoint: HttpUrl | None = None
    """The S3 server. Default: AWS. On a cluster the platform team must allow its host."""
    public_endpoint: HttpUrl | None = None
    """The server as clients reach it, if that differs."""
    region: ShortName = "us-east-1"
    """The bucket's region."""
    secret_name: Name | None = None
    """Required on a cluster: a Secret in this namespace with AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and
    optionally ca.crt. A laptop uses its own AWS credentials."""


class Aggregator(PodOptions):
    mode: Literal["job", "function"] = "job"
    """A Job for each fold, or one function that stays warm between folds. An exact model always gets the second."""
    cpu: Cpu | None = None
    """Cores, as both request and limit. Default: a limit of 1, of which a small fold requests a tenth."""
    memory: Memory | None = None
    """Memory, as both request and limit. Default: what the fold needs, by the size of the model."""


class Simulation(Schema):
    work_factor: float = Field(1.0, gt=0, le=1e6)
    """Multiplies the profile's seconds a sample, for a model that is heavier or lighter than the profile's."""


class TrainingSpec(Schema):
    """What to train, on which clients, and when to stop."""

    task: TaskSpec
    """The model and data."""
    client_pools: list[ClientPool] = Field([], max_length=32)
    """Clients that this training creates and owns."""
    client_selector: Selector | None = None
    """Standing FLClients of this namespace that take part."""
    clients_per_round: int = Field(100, ge=1, le=limits.CLIENTS)
    """How many clients a round invokes, capped at the size of the fleet."""
    concurrency_ratio: float | None = Field(None, gt=0, le=1)
    """A round closes once this share of clientsPerRound has answered. For apodotiko, fedbuff and fadas. Default:
    1 for a fleet of up to 10 clients, falling evenly to 0.3 for one of 20 or more."""
    max_staleness: int = Field(5, ge=0, le=1000)
    """Updates that are more rounds old than this are dropped, except by fedcompass and fadas."""
    require_every_client: bool | None = None
    """The training waits for a client from which it has learned nothing, and fails rather than end without it.
    Default: true for fewer than 20 clients, and for up to 100 if no two share a pool."""
    on_lost_state: Literal["fail", "restart"] = "fail"
    """What follows if a client's local layers, client_state or control variate are gone. With restart, that client
    begins them anew."""
    invocation_timeout_seconds: int = Field(3600, ge=1, le=limits.LONGEST_FIT_SECONDS)
    """An invocation or a fold that runs longer has failed. Waiting for the cluster or a client does not count."""
    outage_timeout_seconds: int = Field(86_400, ge=1, le=365 * 86_400)
    """The training fails once nothing could run for this long: no client was reachable, or no pod could start."""
    strategy: StrategySpec = StrategySpec()
    """Who is selected, when a round closes and what an update weighs."""
    server_step: ServerStep | None = None
    """How the mean update moves the model. Default: the strategy's own, mostly a plain average."""
    local_training: LocalTraining = LocalTraining()
    """What a client does in one invocation. A change holds for the fits that begin after it."""
    update_encoding: Literal["exact", "bfloat16", "int8"] = "exact"
    """Parameters can travel as rounded changes, in a half or a quarter of the bytes."""
    robustness: Robustness | None = None
    """A fold that withstands some hostile clients."""
    privacy: Privacy | None = None
    """Differential privacy, for each person or for whole clients."""
    secure_aggregation: secure.SecureAggregation | None = None
    """Clients mask their updates, and the coordinator sees only the sums of groups."""
    evaluation: EvaluationSpec = EvaluationSpec()
    """How each new model is measured."""
    aggregator: Aggregator = Aggregator()
    """How folds run on a cluster."""
    stop: Stop = Stop()
    """When the training ends."""
    seed: int = Field(0, ge=0, le=2**31 - 1)
    """Seeds the first model, partitions, selection and shuffling."""
    initial_model: Annotated[str, Field(min_length=1, max_length=1024)] | None = None
    """A safetensors model to start from: an s3:// URL in this training's store, an https:// URL on an allowed
    host, or on a laptop a path."""
    continue_from: Annotated[str, *text(RUN_PATTERN, 320, "like NAME/UID, the end of a status.storeUrl")] | None = None
    """On a cluster: a stored run of this namespace to go on with, as NAME/UID, the end of its status.storeUrl. A
    finished one trains on if stop differs."""
    store: StoreSpec | None = None
    """This training's own S3 store. Default: the platform's, or on a laptop the output folder."""
    mlflow: Mlflow | None = None
    """An MLflow server that gets the parameters, the metrics and the published model."""
    suspend: bool = False
    """Cancels running work and starts none until it is false again."""
    deletion_policy: Literal["KeepModel", "DeleteAll"] = "KeepModel"
    """What deleting the training does to its models and records in the store."""
    ttl_seconds_after_finished: int | None = Field(None, ge=0, le=2**31 - 1)
    """On a cluster: the training is deleted this long after it has succeeded or failed. Default: never."""
    simulation: Simulation = Simulation()
    """Read by the simulator only."""

    immutable = (
        "task",
        "strategy",
        "serverStep",
        "seed",
        "initialModel",
        "continueFrom",
        "store",
        "updateEncoding",
        "robustness",
        "privacy",
        "secureAggregation",
    )
    rules = (
        Rule(
            "clientPools",
            "a training needs clients: set clientPools or clientSelector",
            "size(self.clientPools) > 0 || has(self.clientSelector)",
            lambda spec: spec.client_pools or spec.client_selector,
        ),
        Rule(
            "clientPools",
            "two pools have the same name",
            "self.clientPools.all(a, self.clientPools.exists_one(b, a.name == b.name))",
            lambda spec: len({pool.name for pool in spec.client_pools}) == len(spec.client_pools),
        ),
        Rule(
            "clientPools",
            f"the pools hold more than {limits.CLIENTS} clients",
            f"self.clientPools.map(pool, pool.count).sum() <= {limits.CLIENTS}",
            lambda spec: sum(pool.count for pool in spec.client_pools) <= limits.CLIENTS,
        ),
        Rule(
            "robustness",
            "privacy clips already, and its bound holds for the mean only; set one of the two",
            "!has(self.privacy) || !has(self.robustness)",
            lambda spec: not (spec.privacy and spec.robustness),
        ),
        Rule(
            "strategy",
            "scaffold's control variates are neither clipped nor noised, so it takes no privacy or robustness",
            "self.strategy.name != 'scaffold' || !(has(self.privacy) || has(self.robustness))",
            lambda spec: spec.strategy.name != "scaffold" or not (spec.privacy or spec.robustness),
        ),
        Rule(
            "stop",
            "under privacy.epsilon only accuracy and loss are measured, so metric must name one of these",
            "!has(self.privacy) || !has(self.privacy.epsilon) || !has(self.stop.metric) "
            "|| self.stop.metric.name in ['accuracy', 'loss']",
            lambda spec: not (spec.epsilon and spec.stop.metric) or spec.stop.metric.name in ("accuracy", "loss"),
        ),
        Rule(
            "serverStep",
            "under privacy.epsilon the server gets sums of gradients, which only adam can follow; write name: adam",
            "!has(self.privacy) || !has(self.privacy.epsilon) || !has(self.serverStep) "
            "|| self.serverStep.name == 'adam'",
            lambda spec: not (spec.epsilon and spec.server_step) or spec.server_step.name == "adam",
        ),
        *secure.RULES,
    )

    @property
    def least_clients(self) -> int:
        """The fewest whose updates may be reduced together. 0 if any number will do."""
        return self.secure_aggregation.min_clients if self.secure_aggregation else 0

    @property
    def epsilon(self) -> float | None:
        """The budget for each person, if the training has one."""
        return self.privacy.epsilon if self.privacy else None

    @property
    def needs_changes(self) -> bool:
        """Whether updates must be changes, and not whole models, since something bounds their size."""
        return bool(self.privacy or self.robustness or self.secure_aggregation)

    def changed(self, **fields: Any) -> "TrainingSpec":
        """A validated copy with some fields, spelt as in YAML, replaced."""
        return TrainingSpec.model_validate(self.manifest() | fields)

    def differences(self, other: "TrainingSpec") -> list[str]:
        """The fields that differ, spelt as in YAML."""
        mine, theirs = self.manifest(), other.manifest()
        return [name for name in mine | theirs if mine.get(name) != theirs.get(name)]


class FederatedTraining(Schema):
    """One federated training, from the first model to the last."""

    api_version: Literal["apodotiko.dev/v1alpha1"]
    kind: Literal["FederatedTraining"]
    metadata: Metadata
    spec: TrainingSpec
    status: FreeForm | None = None
