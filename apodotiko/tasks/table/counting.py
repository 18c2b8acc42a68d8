"""One client's counts of a column's categories or labels."""

import re
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from apodotiko.tasks.folders import plain
from apodotiko.tasks.table.categories import MARKS, Form, categories_in
from apodotiko.tasks.table.sheet import Sheet, is_text

MOST_LABELS = 1000
_GENOTYPE = re.compile(r"(([a-z])\2){1,3}")


@dataclass(frozen=True)
class Counts:
    values: Counter[str]
    """The commonest, without the marks."""
    marks: Counter[str]
    written: dict[str, tuple[str, int]]
    """Each value's commonest spelling, with its rows."""
    different: int
    rows: int
    """Those that have a value."""
    form: Form
    """In which the values and the marks were told apart."""


def count_values(sheets: list[Sheet], name: str, form: Form) -> Counts:
    """The marks that are not real in `form` are counted apart."""
    tallies = [sheet.cells(name).drop_null().value_counts().flatten() for sheet in sheets]
    spellings = Counter[str]()
    for cells, counts in (it for it in tallies if is_text(it[0])):
        common = np.argsort(-np.asarray(counts), kind="stable")[: 2 * MOST_LABELS]
        for cell, count in zip(cells.take(common).to_pylist(), counts.take(common).to_pylist(), strict=True):
            spellings[" ".join(cell.split())] += count
    variants = Counter(map(plain, spellings))
    cased = {it for it, count in variants.items() if count > 1 and _GENOTYPE.fullmatch(it)}
    wide = replace(form, real=MARKS, cased=form.cased | cased)
    parts = [categories_in(cells, wide) for cells, _ in tallies]
    each = [np.bincount(codes + 1, it[1], len(part) + 1)[1:] for (part, codes), it in zip(parts, tallies, strict=True)]
    encoded = pa.concat_arrays([part for part, _ in parts]).dictionary_encode()
    totals = np.bincount(np.asarray(encoded.indices), np.concatenate(each)).astype(np.int64)
    ranked = np.argsort(-totals, kind="stable")[: MOST_LABELS + len(MARKS)]
    values = Counter(dict(zip(encoded.dictionary.take(ranked).to_pylist(), totals[ranked].tolist(), strict=True)))
    marks = Counter({it: values.pop(it) for it in sorted(MARKS - form.real) if it in values})
    written = {plain(it): (it, count) for it, count in reversed(spellings.most_common()) if plain(it) not in wide.cased}
    return Counts(values, marks, written, len(totals) - len(marks), int(totals.sum()) - marks.total(), wide)
