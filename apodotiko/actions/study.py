"""What a request says of its training as a whole, for a site's administrator to read and approve."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from apodotiko.resources.learning import Robustness, ServerStep, StrategySpec

NAMED_CLIENTS = 50
_Name = Annotated[str, Field(max_length=253)]


class Study(BaseModel):
    """The task, its options, the seed, the privacy and the masks are not here: a site takes the request's own."""

    model_config = ConfigDict(allow_inf_nan=False, frozen=True)

    name: _Name
    """The training's."""
    clients: list[_Name] = Field([], max_length=NAMED_CLIENTS)
    """The first by name."""
    client_count: int = Field(0, ge=0, lt=2**31)
    clients_digest: str = Field("", max_length=64)
    """Of all their names."""
    most_rounds: int = Field(200, ge=1, lt=2**31)
    epochs: int = Field(1, ge=1, lt=2**31)
    strategy: StrategySpec = StrategySpec()
    varies_fits: bool = False
    """The strategy sets each fit's epochs, samples and proximal term."""
    proximal_mu: float = 0.0
    """Of every fit, if they do not vary."""
    control_variates: bool = False
    server_step: ServerStep | None = None
    robustness: Robustness | None = None
    may_compare: bool = True
    helper_url: str | None = Field(None, max_length=512)
