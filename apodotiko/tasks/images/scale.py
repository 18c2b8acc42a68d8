"""Which values are black and white in images of more than 8 bits, whose format does not say.

One range holds for all such images at all clients, as brightness may be what tells the classes apart.
"""

import math
from dataclasses import dataclass
from pathlib import Path
from statistics import median

import numpy as np
from numpy.typing import NDArray

from apodotiko.errors import InputError
from apodotiko.json_type import Json

Values = NDArray[np.float32]
_FULL_16_BITS = [0, 2**16 - 1]
# A client whose usual image is this much brighter than all of another's uses another scale.
_OTHER_SCALE = 8
_ROOM = 4
_PROBED_PIXELS = 10_000


@dataclass(frozen=True)
class Extent:
    """Of one image's values."""

    least: float
    most: float
    are_whole: bool
    low: float
    high: float
    """Without the outermost hundredth of the pixels."""


def extent_of(values: Values) -> Extent:
    known = values[np.isfinite(values)]
    some = known[:: len(known) // _PROBED_PIXELS + 1] if len(known) else np.zeros(1)
    low, high = np.quantile(some, 0.01, method="higher"), np.quantile(some, 0.99, method="lower")
    least, most = float(known.min(initial=0)), float(known.max(initial=0))
    return Extent(least, most, not (known % 1).any(), min(0, float(low)), max(0, float(high)))


def surveyed(extents: list[Extent]) -> Json:
    """Whole numbers and fractions apart, so that one client's mixture of two scales shows too."""
    kinds = {
        "whole numbers": [it for it in extents if it.are_whole],
        "fractions": [it for it in extents if not it.are_whole],
    }
    return {
        kind: {
            "least": min(it.least for it in some),
            "most": max(it.most for it in some),
            "usual": median(it.most for it in some),
            # Of nine in ten images.
            "bulk": {
                "least": sorted(it.low for it in some)[len(some) // 10],
                "most": sorted(it.high for it in some)[-1 - len(some) // 10],
            },
        }
        for kind, some in kinds.items()
        if any(it.least or it.most for it in some)
    }


def range_of(found: list[Json]) -> list[float]:
    """Up to a power of two, as 12 bits are up to 4095, so that it tells no pixel's value."""

    def bound(value: float) -> float:
        return 2.0 ** math.ceil(math.log2(value)) if value > 0 else 0

    least, most = min(it["least"] for it in found), max(it["most"] for it in found)
    return [-bound(-least) or 0, bound(most + 1) - 1 if most > 2 else bound(most)]


def how_to_declare(black_and_white: list[float]) -> str:
    return f"spec.task.config.pixelRange: [{black_and_white[0]:.10g}, {black_and_white[1]:.10g}]"


def agreed_scale(surveys: dict[str, Json], declared: list[float] | None) -> Json:
    found = {
        f"{kind} at {name}": it for name, survey in surveys.items() for kind, it in survey.get("depth", {}).items()
    }
    if declared or not found:
        return {"range": declared, "is_declared": bool(declared)}
    dim, bright = min(found, key=lambda it: found[it]["most"]), max(found, key=lambda it: found[it]["usual"])
    whole = range_of(list(found.values()))
    if found[bright]["usual"] > _OTHER_SCALE * found[dim]["most"] > 0:
        both = " but ".join(f"up to {range_of([found[it]])[1]:.10g} in {it}" for it in (dim, bright))
        cure = f"save them on one scale, or if they are on one, write {how_to_declare(whole)}"
        raise InputError(f"the images of more than 8 bits have values {both}; {cure}")
    bulk = range_of([it["bulk"] for it in found.values()])
    if whole[1] - whole[0] > _OTHER_SCALE * (bulk[1] - bulk[0]) > 0:
        few = f"a few pixels of the images of more than 8 bits lie far beyond {bulk[0]:.10g} to {bulk[1]:.10g}"
        cure = f"if they are faults, write {how_to_declare(bulk)}, and otherwise {how_to_declare(whole)}"
        raise InputError(f"{few}, and would leave all others dark; {cure}")
    return {"range": whole, "is_declared": False, "has_fractions": any(it.startswith("fractions") for it in found)}


def scaled(path: Path, values: Values, scale: Json) -> Values:
    """From 0 to 1. A pixel without a value is black, and a declared range is a window that cuts off the rest."""
    black, white = scale["range"] or _FULL_16_BITS
    if not scale["is_declared"]:
        _check_fit(path, extent_of(values), scale)
    found: Values = np.nan_to_num((values - black) / (white - black), nan=0, posinf=1, neginf=0)
    return found.clip(0, 1) if scale["is_declared"] else found


def _check_fit(path: Path, extent: Extent, scale: Json) -> None:
    has = f"{path}: has values from {extent.least:.6g} to {extent.most:.6g}"
    if not scale["range"]:
        fills_16_bits = _FULL_16_BITS[1] / _ROOM < extent.most <= _FULL_16_BITS[1]
        if extent.least < 0 or (extent.most and not fills_16_bits):
            raise InputError(f"{has}, and the model was made for images of 8 bits; save it with 8")
        return
    black, white = scale["range"]
    is_beyond = max(extent.most - black, white - extent.least) > _ROOM * (white - black)
    is_normalised = not scale["has_fractions"] and not extent.are_whole and extent.most <= 1 < white
    if is_beyond or is_normalised:
        raise InputError(f"{has}, and the model was made for {black:.10g} to {white:.10g}; save it on that scale")
