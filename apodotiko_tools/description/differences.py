"""Where one site's column stands out from that of all others together, by enough to matter and more than by chance."""

import math
from collections.abc import Iterator

from apodotiko.json_type import Json
from apodotiko_tools.description.wording import percent, value_text

_DEVIATIONS_APART = 0.5
_SHARES_APART = 0.15
_STANDARD_ERRORS = 3


def differences_in(column: Json, sites: list[str]) -> Iterator[Json]:
    """Of two sites, each differs from the other, which is said once."""
    said: set[str] = set()
    for site in sites:
        for about, message in _of_site(column, site):
            if len(sites) > 2 or about not in said:
                said.add(about)
                yield {"column": column["name"], "site": site, "about": about, "message": message}


def _of_site(column: Json, site: str) -> Iterator[tuple[str, str]]:
    own, overall, kind = column["sites"].get(site), column["overall"], column["kind"]
    if own is None:
        yield "column", "the column is absent"
        return
    if own["kind"] not in (kind, "empty"):
        yield "kind", f"its kind is {own['kind']}, against {kind} elsewhere"
        return
    if apart := _shares_apart(own["missing"], own["rows"], overall["missing"], overall["rows"]):
        yield "missing", f"{percent(apart[0])} of the rows have no value, against {percent(apart[1])} elsewhere"
    if "values" in own:
        yield from _of_values(own, [it for it in column["sites"].values() if "values" in it])
    elif "mean" in own and own["count"] < overall["count"]:
        yield from _of_numbers(own, overall, kind)


def _of_values(own: Json, everyone: list[Json]) -> Iterator[tuple[str, str]]:
    """Only the value that differs most. A share that is not named may be any part of the unnamed rows."""
    rows, found = [it["rows"] - it["missing"] for it in (own, *everyone)], []
    for value in sorted({value for it in everyone for value in it["values"]}):
        here, *each = (it["values"].get(value, 0) for it in (own, *everyone))
        doubt, *doubts = (0 if value in it["values"] else _unsure(it) for it in (own, *everyone))
        there, doubt_there = sum(each) - here, sum(doubts) - doubt
        cases = [(here + doubt, there), (here, there + doubt_there)]
        gaps = [_shares_apart(ours, rows[0], ours + theirs, sum(rows[1:])) for ours, theirs in cases]
        if gaps[0] and gaps[1] and (gaps[0][0] > gaps[0][1]) == (gaps[1][0] > gaps[1][1]):
            is_above = gaps[0][0] > gaps[0][1]
            ours, theirs = gaps[1] if is_above else gaps[0]
            here_text = "at most " * (not is_above and doubt > 0) + percent(ours)
            bound = "at most " if is_above else "at least "
            there_text = bound * (doubt_there > 0) + percent(theirs)
            message = f"{value} is {here_text} of the values, against {there_text} elsewhere"
            found.append((round(abs(ours - theirs), 9), is_above, message))
    if found:
        yield "values", max(found)[2]


def _unsure(figures: Json) -> int:
    return int(figures["unnamed"] + max(0, figures.get("roundedBy", 1) - 1))


def _of_numbers(own: Json, overall: Json, kind: str) -> Iterator[tuple[str, str]]:
    here, everywhere = own["count"], overall["count"]
    there = everywhere - here
    mean = overall["mean"] + (overall["mean"] - own["mean"]) * here / there
    gap = abs(own["mean"] - mean)
    # The variance within the two groups, which is what the gap between them leaves of the whole.
    spread = math.sqrt(max(0, overall["deviation"] ** 2 - gap * (here / everywhere) * gap * (there / everywhere)))
    least = max(_DEVIATIONS_APART, _STANDARD_ERRORS * math.sqrt(1 / here + 1 / there)) * spread
    if gap > max(least, 1e-9 * abs(mean)):
        yield "mean", f"the mean is {value_text(own['mean'], kind)}, against {value_text(mean, kind)} elsewhere"


def _shares_apart(own: int, own_rows: int, total: int, total_rows: int) -> tuple[float, float] | None:
    """The share here and elsewhere, if they differ."""
    other_rows = total_rows - own_rows
    if own_rows <= 0 or other_rows <= 0:
        return None
    here, there, pooled = own / own_rows, (total - own) / other_rows, min(1, total / total_rows)
    error = math.sqrt(pooled * (1 - pooled) * (1 / own_rows + 1 / other_rows))
    return (here, there) if abs(here - there) > max(_SHARES_APART, _STANDARD_ERRORS * error) else None
