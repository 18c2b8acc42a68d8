"""The server's side of a description. The first step counts, and the others close in on quartiles and times."""

import numpy as np

from apodotiko.algorithms.exact.cells import ALL_BITS, BITS_A_STEP, Cells, values_of
from apodotiko.algorithms.exact.description import survival
from apodotiko.algorithms.exact.description.layout import CODES, Layout
from apodotiko.algorithms.exact.description.summing import DescriptionSummer
from apodotiko.algorithms.exact.procedure import (
    Conclusion,
    Floats,
    NoResultError,
    Procedure,
    Rows,
    Step,
    Summer,
    Sums,
    Tensors,
    real,
    whole,
)
from apodotiko.errors import counted
from apodotiko.json_type import Json

_QUARTILES = np.array([0.25, 0.5, 0.75])
_MOST_TIMES, _MOST_CODES = 10_000, 5
_FIRST = ("tally", "moments", "sizes", "withheld", "others", "logRank")
_MASKS = "under spec.secureAggregation, only the sum over all sites is seen, and it is exact"


class Description(Procedure):
    def most_steps(self, options: Json) -> int:
        return ALL_BITS // BITS_A_STEP

    def summer(self, settings: Json, rows: Rows, least: int) -> Summer:
        return DescriptionSummer(settings, rows, least)

    def begin(self, settings: Json) -> Step:
        layout = Layout(settings)
        cells, sizes = Cells.first(layout.series), (len(layout.groups), len(layout.columns))
        asks = {"tally": whole(*sizes, layout.most_places), "moments": real(*sizes, 2), "sizes": whole(sizes[0])}
        asks |= {"withheld": whole(sizes[1] + 1), "others": whole(3)} | ({"cells": cells.ask} if layout.series else {})
        asks |= {"logRank": real(sizes[0], sizes[0] - 1)} if "time" in settings else {}
        return Step({}, asks, cells.asked)

    def advance(self, settings: Json, step: Step, sums: Sums) -> Step | Conclusion:
        layout = Layout(settings)
        first = {name: it for name, it in (step.memory or sums.values).items() if name in _FIRST}
        if first["others"][1]:
            rows = counted(int(first["others"][1]), "row")
            raise NoResultError(f"{settings['time']['name']} is a time, and is below 0 in {rows}; mend those")
        cells = Cells.of(step.memory) if step.memory else Cells.first(layout.series)
        cells = _still_open(cells.split(sums["cells"]), layout) if layout.series else cells
        if cells.is_open.any():
            return Step({}, {"cells": cells.ask}, cells.asked, first | cells.memory)
        return _Findings(layout, first, cells).conclusion()


def _ranks(counts: Floats) -> tuple[np.ndarray, Floats]:
    """The cells on either side of each quartile, and how far it lies between them, as numpy and R have it."""
    places = _QUARTILES * (counts.sum() - 1)
    return np.searchsorted(counts.cumsum(), [np.floor(places), np.ceil(places)], side="right"), places % 1


def _still_open(cells: Cells, layout: Layout) -> Cells:
    wanted = cells.series >= layout.first_of_times
    wanted &= len(np.unique(cells.lows[wanted])) <= _MOST_TIMES
    for span in (it for it in cells.spans(layout.first_of_times) if it.start < it.stop):
        wanted[span.start + _ranks(cells.counts[span])[0]] = True
    return cells.opening(wanted & (cells.free_bits > 0))


class _Findings:
    def __init__(self, layout: Layout, first: Tensors, cells: Cells) -> None:
        self._layout, self._settings, self._first, self._cells = layout, layout.settings, first, cells
        self._values, self._spans = values_of(cells.lows), cells.spans(layout.series)
        self._shown = np.flatnonzero(first["sizes"]).tolist()
        self._persons, _, self._blurring = map(int, first["others"])

    def conclusion(self) -> Conclusion:
        layout, by, sizes = self._layout, self._settings["by"], self._first["sizes"]
        groups = [{"name": layout.groups[at], "rows": int(sizes[at])} for at in self._shown]
        findings: Json = {
            "by": None if by is None else layout.columns[by]["name"],
            "rows": {"used": int(sizes.sum()), "persons": self._persons},
            "groups": groups,
            "areQuantilesExact": not self._blurring,
            "columns": [self._column(at) for at in range(len(layout.columns)) if at != by],
        }
        if "time" in self._settings and not self._first["withheld"][-1]:
            findings["survival"] = self._survival()
        return Conclusion({"nothing": np.zeros(1, np.float32)}, findings, "the rows are described", self._warnings())

    def _warnings(self) -> list[str]:
        layout, said = self._layout, []
        names = [*(it["name"] for it in layout.columns), "the survival curves"]
        if withheld := [name for name, sites in zip(names, self._first["withheld"], strict=True) if sites]:
            said.append(f"a site has too few persons in a group for these: {', '.join(withheld)}; {_MASKS}")
        if self._blurring:
            what = "the quartiles and the times of events" if "time" in self._settings else "the quartiles"
            said.append(f"{what} are approximate, since sites give only the means of runs of persons; {_MASKS}")
        if self._cells.free_bits[self._cells.series >= layout.first_of_times].any():
            said.append(f"there are over {_MOST_TIMES:,} different times, so close ones count as tied")
        if self._persons < self._first["sizes"].sum():
            lacking = ", and the curves have no bands and no test" * ("time" in self._settings)
            said.append(f"{self._persons:,} persons have these rows, so the figures are of rows{lacking}")
        return said

    def _column(self, at: int) -> Json:
        """Its figures are for each group that has rows, and then for all together."""
        column = self._layout.columns[at]
        found = {"name": column["name"]} | {key: column[key] for key in ("date", "unit") if key in column}
        if self._first["withheld"][at]:
            return found | {"kind": "withheld"}
        counts, moments = (
            np.vstack([it[self._shown, at], it[:, at].sum(axis=0)])
            for it in (self._first["tally"], self._first["moments"])
        )
        if "categories" in column or (not counts[-1, CODES] and np.count_nonzero(counts[-1, :CODES]) <= _MOST_CODES):
            names = [*column["categories"], "(other)"] if "categories" in column else list(map(str, range(CODES)))
            levels = {name: own.astype(int).tolist() for name, own in zip(names, counts.T, strict=False) if own.any()}
            missing = counts[:, len(names) if "categories" in column else CODES + 1].astype(int).tolist()
            return found | {"kind": "categories", "counts": levels, "missing": missing}
        series = np.array([*self._shown, len(self._layout.groups)]) * len(self._layout.numbers)
        figures = map(self._figures, [column] * len(series), moments, series + self._layout.numbers.index(at))
        missing = counts[:, CODES + 1].astype(int).tolist()
        return found | {"kind": "number", "figures": list(figures), "missing": missing}

    def _figures(self, column: Json, moments: Floats, series: int) -> Json | None:
        span = self._spans[series]
        if not (count := self._cells.counts[span].sum()):
            return None
        sides, parts = _ranks(self._cells.counts[span])
        below, above = self._values[span][sides]
        mean = moments[0] / count
        deviation = np.sqrt(max(0, moments[1] - count * mean**2) / (count - 1)) * column["deviation"]
        return {
            "mean": float(column["mean"] + mean * column["deviation"]),
            "deviation": float(deviation) if count > 1 else None,
            "quartiles": (below + parts * (above - below)).tolist(),
        }

    def _survival(self) -> Json:
        cells, layout = self._cells, self._layout
        own = cells.series >= layout.first_of_times
        times, places = np.unique(self._values[own], return_inverse=True)
        groups, are_events = np.divmod(cells.series[own] - layout.first_of_times, 2)
        counts = np.zeros((len(layout.groups), len(times), 2))
        counts[groups, places, are_events] = cells.counts[own]
        drawn = [at for at in self._shown if counts[at].any()]
        curves = [{"group": layout.groups[at]} | survival.curve(times, counts[at], self._blurring) for at in drawn]
        if self._persons < self._first["sizes"].sum():
            return {"curves": [{key: it for key, it in c.items() if key not in survival.OF_THE_BAND} for c in curves]}
        test = survival.log_rank(self._first["logRank"] if self._blurring else survival.log_rank_sums(counts))
        return {"curves": curves, "logRank": test and test | {"isBySite": bool(self._blurring)}}
