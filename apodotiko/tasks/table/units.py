"""The units that convert by themselves, and the signs that two sets of numbers differ in theirs."""

import math
import re

from apodotiko.json_type import Json
from apodotiko.tasks.folders import plain

# In each quantity's first unit. A substance's mg/dL and mmol/L differ by its molar mass, and so need a factor.
_QUANTITIES: tuple[dict[str, float], ...] = (
    {"kg": 1, "g": 1e-3, "mg": 1e-6, "μg": 1e-9, "lb": 0.45359237, "oz": 0.028349523125},
    {"m": 1, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "μm": 1e-6, "in": 0.0254, "ft": 0.3048},
    {"l": 1, "dl": 0.1, "ml": 1e-3, "μl": 1e-6},
    {"day": 1, "week": 7, "month": 30.4375, "year": 365.25, "h": 1 / 24, "min": 1 / 1440, "s": 1 / 86_400},
    {"g/l": 1, "g/dl": 10, "mg/dl": 1e-2, "mg/l": 1e-3},
    {"mol/l": 1, "mmol/l": 1e-3, "μmol/l": 1e-6},
    {"kpa": 1, "mmhg": 0.133322387},
)
_SPELLINGS = {"yr": "year", "hour": "h", "pound": "lb", "inch": "in", "inche": "in", "c": "°c", "f": "°f"}
_TO_CELSIUS, _TO_FAHRENHEIT = (5 / 9, -160 / 9), (1.8, 32.0)
_USUAL_FACTORS = (1 / 0.45359237, 2.54, 10, 12, 100, 1000)
# Groups of people often earn or pay twice as much as others.
_MONEY = re.compile(r"income|salary|wage|price|cost|charge|revenue")
_BODY_SIZE = re.compile(r"weight|height|gewicht|grösse|poids|taille|peso|\b[wh]t\b")
LEAST_ROWS = 10


def usual_name(unit: str) -> str:
    name = plain(unit)
    name = name.removesuffix("s") if len(name) > 2 and "/" not in name else name
    return _SPELLINGS.get(name, name)


def conversion(unit: str, wanted: str) -> tuple[float, float] | None:
    """A factor and an offset."""
    unit, wanted = usual_name(unit), usual_name(wanted)
    if unit == wanted:
        return 1, 0
    if {unit, wanted} == {"°c", "°f"}:
        return _TO_CELSIUS if wanted == "°c" else _TO_FAHRENHEIT
    return next(((it[unit] / it[wanted], 0) for it in _QUANTITIES if unit in it and wanted in it), None)


def likely_conversion(name: str, odd: Json, usual: Json) -> Json:
    """The entry that would make the `odd` mean and variance like the `usual` ones, if a unit explains the gap.

    Another unit scales the mean and the spread alike. Other people, such as children beside adults, do not.
    """
    (low, narrow), (high, wide) = sorted((it["mean"], math.sqrt(it["variance"])) for it in (odd, usual))
    if low <= 0 or not narrow or not wide:
        return {}
    ratio, spread, gap, is_higher = high / low, wide / narrow, (high - low) / (narrow + wide), odd["mean"] == high
    if gap > 1.5 and low < 45 and 1.2 < spread < 2.7 and abs(high - 1.8 * low - 32) < wide:
        factor, offset = _TO_CELSIUS if is_higher else _TO_FAHRENHEIT
        return {"factor": round(factor, 6), "offset": round(offset, 4)}
    nearest = min(_USUAL_FACTORS, key=lambda it: abs(math.log(ratio / it)))
    is_usual, is_alike = abs(math.log(ratio / nearest)) < 0.15, abs(math.log(spread / ratio)) < 0.4
    is_alike &= not _MONEY.search(name)
    is_scaled = ratio > 8 and spread > 8 and low > narrow / 3 and abs(math.log(spread / ratio)) < 1
    if is_scaled or (is_alike and ratio > 1.9 and gap > (0.8 if is_usual and _BODY_SIZE.search(name) else 1.5)):
        return {
            "factor": float(f"{(nearest if is_usual else ratio) ** (-1 if is_higher else 1):.{6 if is_usual else 2}g}")
        }
    return {}


def is_telling(name: str, entry: Json) -> bool:
    """Whether such a conversion points to a unit even among people who differ in much else."""
    return bool(_BODY_SIZE.search(name) or "offset" in entry or not 1 / 8 < entry["factor"] < 8)


def gap_between(one: Json, other: Json) -> float:
    """Between the means, in both deviations together."""
    spread = math.sqrt(one["variance"]) + math.sqrt(other["variance"])
    return float(abs(one["mean"] - other["mean"]) / spread) if spread else 0


def unit_answers(entry: Json) -> dict[str, Json]:
    guess = " (this is a guess from the means; write the true factor)" * (entry["factor"] != "FACTOR")
    return {f"the unit differs{guess}": entry, "the values are real, and in the same unit": {"sameUnit": True}}
