"""The objects in the store that one invocation reads and writes."""

from dataclasses import dataclass, field, replace

from apodotiko import limits
from apodotiko.store import layout


@dataclass(frozen=True, slots=True)
class Sizes:
    """The bytes of the training's objects, without their headers. All 0 where they are not known."""

    model: int = 0
    frozen: int = 0
    local_layers: int = 0
    published: tuple[int, ...] = (0,)
    """One for each shard. With only one, the model is a plain file."""
    has_wide_masks: bool = False
    """An update did not suit the 32 bits of a masked change, so all have 64 from then on."""

    def grown_to(self, model_bytes: int) -> "Sizes":
        """A frozen tensor that a fit has changed joins the round's model. A client's word for it is bounded."""
        if model_bytes <= self.model:
            return self
        # In half precision, a tensor's master weights and its control variate are four times its size.
        return replace(self, model=max(self.model, min(model_bytes, 4 * sum(self.published))))

    @property
    def has_large_objects(self) -> bool:
        """A server step's moments are up to three times the model."""
        return max(3 * self.model, self.frozen, *self.published) > limits.LARGE_BYTES


@dataclass(frozen=True, slots=True)
class Objects:
    """Keys, by the name under which the action knows them."""

    reads: dict[str, str] = field(default_factory=dict)
    writes: dict[str, tuple[str, int]] = field(default_factory=dict)
    """Each with about how many bytes it will have, since a large one is uploaded in parts. 0 if it is small."""


@dataclass(frozen=True, slots=True)
class Assignment:
    """Who does the work, and on which model. An object is known by the id of the invocation or fold that wrote it."""

    id: int
    client: str
    """Empty for the evaluator."""
    model: int | None
    frozen: int | None
    state_from: int | None
    sizes: Sizes

    def model_keys(self) -> dict[str, str]:
        """The model as this client has it: the shared part, the part that never changes, and its own."""
        keys = {"model": layout.model(self.model)} if self.model else {}
        if self.frozen:
            keys["frozen"] = layout.frozen(self.frozen)
        if self.client and self.state_from:
            keys["state"] = layout.client_state(self.state_from, self.client)
        return keys
