"""Figures in words, as progress lines, a run's end, `status` and the report all print them."""

import re
from collections.abc import Mapping, Sequence

from apodotiko.engine.state.evaluating import Spread
from apodotiko.errors import counted

Ranges = Mapping[str, Sequence[float]]
"""For each metric that has no pooled value: the lowest and the highest of the clients' own."""

FLATTERS = (
    "the same test set chose the model, so these figures flatter it; "
    "a task avoids that with validation_data and chooses_on_validation"
)
_TITLES = {"auc": "AUC", "mae": "MAE", "rmse": "RMSE", "r2": "R²"}
_PART = re.compile(r"\.\d+$")


def title_of(metric: str) -> str:
    return _TITLES.get(metric, metric.replace("_", " ").capitalize())


def is_part(metric: str) -> bool:
    """Such as `recall.3`, of which a task may have hundreds."""
    return _PART.search(metric) is not None


def ranges_of(unpooled: Mapping[str, Spread]) -> Ranges:
    return {name: (it.lowest, it.highest) for name, it in unpooled.items()}


def figures_text(
    metrics: Mapping[str, float], ranges: Ranges, split: str | None, left_out: int = 0, gap: str = "  "
) -> str:
    """`split` is None where it is not known."""
    words = {name: f"{name} {value:.4f}" for name, value in metrics.items()}
    words |= {name: f"{name} {lowest:.4f} to {highest:.4f} by client" for name, (lowest, highest) in ranges.items()}
    names = [name for name in sorted(words) if not is_part(name)] or sorted(words)[:3]
    if not names:
        return "no metrics"
    without = f", without {counted(left_out, 'client')}" if left_out else ""
    return gap.join(words[name] for name in names) + (f"{gap.lstrip(',')}({split} set{without})" if split else "")


def noise_text(margins: dict[str, float]) -> str:
    return "noise: " + ", ".join(f"{name} ± {it:.2g}" for name, it in margins.items())
