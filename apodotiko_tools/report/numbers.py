"""Numbers as a paper prints them."""

import math


def short(value: float, scale: float | None = None, digits: int = 3) -> str:
    """With the decimals that give `scale`, by default the value itself, so many digits."""
    size = abs(value if scale is None else scale)
    if value and not 1e-6 < abs(value) < 1e12:
        return f"{value:.{digits - 1}e}"
    decimals = max(0, digits - 1 - math.floor(math.log10(size))) if 0 < size < math.inf else 0
    return f"{value:,.{min(decimals, 9)}f}"


def with_interval(value: float, lower: float, upper: float) -> str:
    """A narrow interval gets more decimals, so that its ends differ."""
    scale = min(abs(value) if lower > 0 else max(abs(value), upper - value), 10 * (upper - lower)) or None
    of_lower = min(scale or 1, 10 * lower) if lower > 0 else scale  # A ratio's must not look like 0.
    return f"{short(value, scale)} ({short(lower, of_lower)} to {short(upper, scale)})"


def p_value(value: float) -> str:
    return "<0.001" if value < 0.001 else f"{value:.3f}" if value < 0.1 else f"{value:.2f}"
