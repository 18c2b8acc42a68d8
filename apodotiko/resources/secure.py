"""`spec.secureAggregation`, and what a training cannot have beside it."""

from typing import Annotated, Any

from pydantic import Field

from apodotiko import limits
from apodotiko.resources.schema import HttpUrl, Rule, Schema, text

HelperKey = Annotated[str, *text("[A-Za-z0-9+/]{43}=", 44, "a key as `apodotiko helper key` prints it")]


class HelperSpec(Schema):
    url: HttpUrl
    """Where the aggregator and the evaluator reach it. On a cluster the platform team must allow its host."""
    public_key: HelperKey
    """What `apodotiko helper key` prints."""
    ca: Annotated[str, Field(min_length=1, max_length=16_384)] | None = None
    """The authority of its certificate in PEM, if that is a private one."""


class SecureAggregation(Schema):
    min_clients: int = Field(3, ge=2, le=limits.LEAST_GROUP)
    """The fewest distinct clients whose updates, or evaluations, are unmasked together."""
    helper: HelperSpec | None = None
    """The helper that another party runs. Required on a cluster. Without it, a laptop runs one that protects
    nothing."""
    max_samples: int = Field(10_000, ge=1, le=limits.MASKED_SAMPLES)
    """With maxChange, it sets the grid of 32 bits: a client's samples times its change fit up to their product. A
    training that this grid does not suit goes on with 64 bits. With 1, all clients weigh the same."""
    max_change: float | None = Field(None, ge=1e-9, le=1e12)
    """How far a parameter can move in one fit of a client with maxSamples samples, and still fit 32 bits.
    Default: 8; with privacy.epsilon 65,536; with privacy.clipNorm that times (1 + 8 noiseMultiplier)."""


def _rule(field: str, message: str, cel: str, holds: Any) -> Rule:
    return Rule(
        field, message, f"!has(self.secureAggregation) || {cel}", lambda it: not it.secure_aggregation or holds(it)
    )


RULES = (
    _rule(
        "robustness",
        "a robust fold reads each update, and secureAggregation shows it only sums; set one of the two",
        "!has(self.robustness)",
        lambda spec: not spec.robustness,
    ),
    _rule(
        "privacy",
        "with noise: server the aggregator clips each update, which secureAggregation hides; write noise: client",
        "!has(self.privacy) || has(self.privacy.epsilon) || self.privacy.noise == 'client'",
        lambda spec: not (spec.privacy and spec.privacy.of_whole_clients("server")),
    ),
    _rule(
        "strategy",
        "scaffold stores each client's control variate, which secureAggregation cannot hide; choose another strategy",
        "self.strategy.name != 'scaffold'",
        lambda spec: spec.strategy.name != "scaffold",
    ),
    _rule(
        "updateEncoding",
        "secureAggregation rounds all updates to one grid, so that they can be summed; leave this out",
        "self.updateEncoding == 'exact'",
        lambda spec: spec.update_encoding == "exact",
    ),
    _rule(
        "clientsPerRound",
        "is below secureAggregation.minClients, so a round could not fill a group",
        "self.clientsPerRound >= self.secureAggregation.minClients",
        lambda spec: spec.clients_per_round >= spec.secure_aggregation.min_clients,
    ),
    _rule(
        "clientPools",
        "the pools hold fewer clients than secureAggregation.minClients, so no group could ever be unmasked",
        "has(self.clientSelector) || self.clientPools.map(pool, pool.count).sum() >= self.secureAggregation.minClients",
        lambda spec: (
            spec.client_selector or sum(pool.count for pool in spec.client_pools) >= spec.secure_aggregation.min_clients
        ),
    ),
)
