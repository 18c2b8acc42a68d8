"""Checks a built-in task's options as strictly as the rest of the resource."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

from pydantic import model_validator

from apodotiko.resources.problems import Model, validated
from apodotiko.resources.schema import Schema


class SplitOptions(Schema):
    if TYPE_CHECKING:  # Each task describes them in its own words.
        test_fraction: float = 0
        validation_fraction: float = 0

    def validation_share(self, is_central: bool) -> float:
        """Whoever asks to train on every sample, and has no test set either, gets that."""
        is_wanted = is_central or self.test_fraction or "validation_fraction" in self.model_fields_set
        return self.validation_fraction if is_wanted else 0

    @model_validator(mode="before")
    @classmethod
    def _leave_some_to_train_on(cls, config: Any) -> Any:
        held_out = config.get("testFraction") if isinstance(config, dict) else None
        if isinstance(held_out, float) and 0.8 < held_out < 1 and config.get("validationFraction") is None:
            return config | {"validationFraction": (1 - held_out) / 2}
        return config

    @model_validator(mode="after")
    def _check_fractions(self) -> Self:
        if self.test_fraction + self.validation_fraction >= 1:
            both = f"testFraction ({self.test_fraction:g}) and validationFraction ({self.validation_fraction:g})"
            raise ValueError(f"{both} leave nothing to train on; lower one of them")
        return self


def options(model: type[Model], config: Mapping[str, Any] | None) -> Model:
    return validated(model, dict(config or {}), ("spec", "task", "config"))
