"""The status of both resources: a bounded projection of the checkpoint."""

from typing import Literal

from apodotiko.resources.schema import Schema
from apodotiko.resources.site import SiteStatus
from apodotiko.resources.tracking import MlflowStatus


class Condition(Schema):
    type: str
    """Running, Stalled, Suspended, Succeeded or Failed."""
    status: Literal["True", "False", "Unknown"]
    """Whether it holds."""
    reason: str
    """Why, as one word."""
    message: str
    """Why, for a person."""
    last_transition_time: str
    """When status last changed."""
    observed_generation: int | None = None
    """The generation that it describes."""


class ClientFiguresStatus(Schema):
    """One client's own figures."""

    name: str
    """The client."""
    fit_loss: float | None = None
    """The mean loss of its recent fits."""
    opening_loss: float | None = None
    """The loss of those fits' first batches, before the model had adapted to this client."""
    samples: int | None = None
    """The held-out samples behind metrics."""
    metrics: dict[str, float] | None = None
    """Up to 10, on its own held-out samples."""
    not_finite: list[str] | None = None
    """The metrics that are NaN or infinite there."""
    failure: str | None = None
    """Why it gave no metrics."""
    stands_apart: str | None = None
    """The figures, if the model does far worse there than at the other clients."""


class ByClientStatus(Schema):
    """The clients' own figures."""

    round: int | None = None
    """Of the model that their metrics are of."""
    split: Literal["validation", "test", "training"] | None = None
    """The samples that their metrics are from."""
    fleet: int
    """How many clients there are in all."""
    clients: list[ClientFiguresStatus]
    """Up to 20. Those that stand apart come first."""


class DeclineStatus(Schema):
    """A site whose policy keeps it from taking part."""

    name: str
    """The client."""
    message: str
    """The rule, such as a budget that cannot pay for the work."""


class TrainingStatus(Schema):
    """Written by the operator."""

    phase: Literal["Pending", "Running", "Suspended", "Succeeded", "Failed"] | None = None
    """The conditions in one word."""
    conditions: list[Condition] | None = None
    """Stalled says why nothing moves; Succeeded and Failed say how the training ended."""
    observed_generation: int | None = None
    """The generation that this status describes."""
    start_time: str | None = None
    """When this resource first took up its run."""
    completion_time: str | None = None
    """When it succeeded or failed. spec.ttlSecondsAfterFinished counts from here."""
    round: int | None = None
    """Rounds folded so far."""
    metrics: dict[str, float] | None = None
    """Of the newest evaluated model; at the end, of the published one. Each is pooled over all samples."""
    metric_ranges: dict[str, list[float]] | None = None
    """For each metric that cannot be pooled: the lowest and the highest of the clients' own values."""
    metrics_split: Literal["validation", "test", "training"] | None = None
    """The samples that metrics and metricRanges are from."""
    clients_left_out: int | None = None
    """How many clients those lack, because they were away or failed."""
    chosen_on: Literal["validation", "test"] | None = None
    """The samples that chose the published model. If test, its metrics are the best of many, and flatter it."""
    by_client: ByClientStatus | None = None
    """Each client's loss and metrics."""
    model_round: int | None = None
    """The round of the model at modelUrl."""
    model_url: str | None = None
    """The best model so far; at the end, the published one."""
    store_url: str | None = None
    """The folder that holds this training's objects."""
    run: str | None = None
    """The run that a restored training waits for, as NAME/UID. Once it has it, storeUrl names it."""
    commits: int | None = None
    """How often the checkpoint has been written. One that is older than this stalls the training."""
    clients: int | None = None
    """Size of the fleet."""
    training_clients: int | None = None
    """Clients that are training now."""
    awaiting_approval: list[str] | None = None
    """The sites whose administrators have yet to approve this study. Up to 20."""
    declined_by: list[DeclineStatus] | None = None
    """The sites whose policies decline its work. Up to 20."""
    invocations: int | None = None
    """Fits started."""
    cold_starts: int | None = None
    """Fits that started a new instance."""
    failures: int | None = None
    """Fits that failed, timed out or were rejected."""
    last_failure: str | None = None
    """The newest failure, with its client."""
    seconds: float | None = None
    """Training time so far."""
    cost_usd: float | None = None
    """What the clients have cost."""
    epsilon: float | None = None
    """The privacy spent so far, at spec.privacy.delta."""
    mlflow: MlflowStatus | None = None
    """How far the server of spec.mlflow has been told."""


class ClientStatus(Schema):
    """The client as seen by the training that last invoked it."""

    phase: Literal["Idle", "Waiting", "Training", "Failed"] = "Idle"
    """Waiting means that its fit cannot run yet, or that it cannot be reached. Failed, that its last fit failed."""
    training: str | None = None
    """The training that these figures are from."""
    message: str | None = None
    """What it waits for, or why its last fit failed."""
    device: str | None = None
    """What its newest fit ran on: cpu, or the name of the card."""
    samples: int | None = None
    """Size of its training set."""
    last_duration_seconds: float | None = None
    """Duration of its newest fit."""
    durations_seconds: list[float] | None = None
    """Durations of its recent fits, newest first."""
    score: float | None = None
    """Booster times recent efficiency, as of its last invocation."""
    booster: float | None = None
    """Grows while it is passed over. As of its last invocation."""
    invocations: int | None = None
    """Fits started."""
    failures: int | None = None
    """Fits that failed, timed out or were rejected."""
    cold_starts: int | None = None
    """Fits that started a new instance."""
    site: SiteStatus | None = None
    """A site as the gateway sees it, with or without a training."""
