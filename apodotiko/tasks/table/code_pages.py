"""What follows from reading a file as Windows-1252 when nobody has said that it is."""

import pyarrow.compute as pc

from apodotiko.errors import InputError
from apodotiko.tasks.folders import plain
from apodotiko.tasks.table.layout import TableFile
from apodotiko.tasks.table.numbers import is_amount
from apodotiko.tasks.table.sheet import Sheet, is_text

NAME_THE_CODE_PAGE = "name its code page in spec.task.config.encoding"
_UPPER = bytes(range(0xA0, 0x100))
# Western, Central European and Turkish Windows agree on these, such as ä, é and ß. One's è is another's č.
_SURE = "\u20ac\u2013\u2019" + "".join(
    western
    for western, *others in zip(*(_UPPER.decode(it) for it in ("cp1252", "cp1250", "cp1254")), strict=True)
    if set(others) == {western}
)
_DOUBTFUL = rf"[^\x00-\x7f{_SURE}]"


def note_guess(source: TableFile, sheet: Sheet) -> None:
    """A wrong letter matters in a category or a label, which clients and later files must spell alike."""
    ignored = source.options.named_columns["ignore"]
    for name in () if source.kept else ignored:
        # Under a wrong code page, a column would escape `ignore`, which a site's policy relies on.
        if not name.isascii() and name not in sheet.columns:
            raise InputError(f"{source.path}: is not UTF-8, and seems to have no column {name}; {NAME_THE_CODE_PAGE}")
    for name, cells in sheet.columns.items():
        if name in ignored or not is_text(cells):
            continue
        least = 1 if name == plain(source.options.target) else source.options.min_count
        for found in cells.filter(pc.match_substring_regex(cells, _DOUBTFUL)).value_counts().to_pylist():
            if found["counts"] >= least and not is_amount(plain(text := found["values"])):
                sheet.guesses.append(
                    f"{sheet.where(pc.index(cells, text).as_py(), name)}: is not UTF-8, and reads {text[:40]!r} in "
                    f"Windows-1252; if that is right, set spec.task.config.encoding to cp1252, and otherwise to the "
                    "file's own code page, such as cp1250"
                )
                return
