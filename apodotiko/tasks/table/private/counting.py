"""One client's exact answer to a noisy survey. The noise is added outside the task."""

from collections import Counter
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from apodotiko import limits
from apodotiko.counts import Counts
from apodotiko.errors import InputError
from apodotiko.json_type import Json
from apodotiko.resources.problems import validated
from apodotiko.tasks.folders import plain
from apodotiko.tasks.splitting import keys_of
from apodotiko.tasks.table.options import TableOptions
from apodotiko.tasks.table.private.cells import Cell, CellReader
from apodotiko.tasks.table.private.question import (
    FIRST_KNOWN,
    HAS_PERSON,
    MISSING,
    OPEN_BINS,
    OTHER,
    PERSONS,
    YEARS,
    Probe,
    Question,
)
from apodotiko.tasks.table.private.tables import Tables, own_tables
from apodotiko.tasks.table.values import declared_form

if TYPE_CHECKING:
    from apodotiko.task import Client

_MOST_TOTALS = limits.SURVEY_BYTES // 25
_Reading = tuple[str | None, float, bool]
"""A cell's kind, its number or day, and whether it is in doubt."""


def counts_of(client: "Client", asked: Json, options: TableOptions, reads_data: bool) -> Counts:
    question, tables = validated(Question, asked, ("question",)), own_tables(client, options, reads_data)
    probes = {name: probe for name in tables.columns if (probe := question.probe(name))}
    if sum(it.length for it in probes.values()) > _MOST_TOTALS:
        cure = "give them ranges in spec.task.config.dictionary, or list some in spec.task.config.ignore"
        raise InputError(f"{len(probes):,} columns are too many to survey under a budget; {cure}")
    weights, rows = question.weights([*probes, PERSONS], plain(options.target)), _one_row_each(tables)
    totals, names, is_in_doubt = {}, {}, np.zeros(len(rows), bool)
    for name, probe in probes.items():
        readings, categories = _read(tables, name, probe, options)
        counts, named = _counted([readings[it] for it in rows], [categories[it] for it in rows], probe)
        is_in_doubt |= np.array([readings[it][2] for it in rows], bool)
        totals[name] = (weights[name] * counts).tolist()
        if probe.gives_names:
            names[name] = {value: weights[name] * count for value, count in named.items()}
    totals[PERSONS] = [weights[PERSONS] * float(it.sum()) for it in (~is_in_doubt, is_in_doubt)]
    return Counts(totals=totals, names=names | ({HAS_PERSON: {}} if tables.person else {}))


def _one_row_each(tables: Tables) -> list[int]:
    """The person's name picks the row, as the first would always be the first visit."""
    rows: dict[str | int, list[int]] = {}
    for row, person in enumerate(tables.persons()):
        rows.setdefault(person or row, []).append(row)
    return [own[int(keys_of([str(it)])[0]) % len(own)] if own[1:] else own[0] for it, own in rows.items()]


def _read(tables: Tables, name: str, probe: Probe, options: TableOptions) -> tuple[list[_Reading], list[str]]:
    """With each row's category, if the probe has a use for it."""
    readings, categories = list[_Reading](), list[str]()
    for sheet in tables.sheets:
        reader = CellReader(sheet, name, options)

        def read(cell: Cell, reader: CellReader = reader) -> _Reading:
            kind = reader.kind(cell) if probe.kind == "any" else probe.kind
            value = reader.number(cell) if kind == "number" else reader.day(cell) if kind == "date" else np.nan
            return kind, value, reader.is_in_doubt(cell, kind)

        readings += reader.each(read, are_numbers=probe.kind == "number")
        if probe.known or probe.gives_names or probe.kind == "text":
            categories += reader.categories(declared_form(options.declared.of(name)), probe.known)
        else:
            categories += [""] * sheet.rows
    return readings, categories


def _counted(readings: list[_Reading], categories: list[str], probe: Probe) -> tuple[NDArray[np.float64], Counter[str]]:
    counts, names = np.zeros(probe.length), Counter[str]()
    places, values = {it: place for place, it in enumerate(probe.known, FIRST_KNOWN) if it}, dict[str, list[float]]()
    for (kind, value, _), category in zip(readings, categories, strict=True):
        if category in places:
            counts[places[category]] += 1
        elif kind and not np.isnan(value):
            values.setdefault(kind, []).append(value)
        elif category and probe.gives_names:
            names[category] += 1
        else:
            counts[OTHER if category or (kind == "text" and probe.kind == "any") else MISSING] += 1
    for kind, found in values.items():
        (_share_between_knots if probe.knots else _put_in_bins)(counts, np.array(found), kind, probe)
    return counts, names


def _share_between_knots(counts: NDArray[np.float64], values: NDArray[np.float64], _: str, probe: Probe) -> None:
    """So the mean is kept, however far apart they are."""
    knots = np.array(probe.knots)
    lower = (np.searchsorted(knots, values, side="right") - 1).clip(0, len(knots) - 2)
    part = (values.clip(knots[0], knots[-1]) - knots[lower]) / (knots[lower + 1] - knots[lower])
    np.add.at(counts, probe.first_bin + lower, 1 - part)
    np.add.at(counts, probe.first_bin + lower + 1, part)


def _put_in_bins(counts: NDArray[np.float64], values: NDArray[np.float64], kind: str, probe: Probe) -> None:
    blocks = {"date": values}
    if kind == "number":
        is_year = (values % 1 == 0) & (values > YEARS[0]) & (values <= YEARS[-1])
        blocks = {"negative": -values[values < 0], "positive": values[(values > 0) & ~is_year], "year": values[is_year]}
        counts[probe.first_bin] += (values == 0).sum()
    for name, some in blocks.items():
        bins = (np.searchsorted(OPEN_BINS[name], some) - 1).clip(0, len(OPEN_BINS[name]) - 2)
        np.add.at(counts, probe.block(name).start + bins, 1)
