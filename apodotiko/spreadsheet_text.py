"""A cell of a CSV file that a spreadsheet will open. An apostrophe goes before what would be taken for a formula."""

import re
from typing import Any

_NUMBER = re.compile(r"[-+]?(\d+([.,]\d+)*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
# A spreadsheet in another language splits at semicolons or tabs, whatever the quotes around our cells.
_FORMULA_START = re.compile(r"(?:^|(?<=[;\t\r\n]))(?=[\s\"]*[-+=@\uff0b\uff0d\uff1d\uff20])")


def inert(cell: Any) -> Any:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    # Signs alone, such as the results - and ++, compute nothing.
    is_harmless = not isinstance(cell, str) or _NUMBER.fullmatch(cell) or not cell.strip("+-")
    return cell if is_harmless else _FORMULA_START.sub("'", cell)
