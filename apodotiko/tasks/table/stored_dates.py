"""Dates as SPSS, Stata and SAS store them: a count since the program's own origin, and a format that shows a date.

pyreadstat knows only some of these formats, and would leave the rest as counts that differ between the programs.
"""

import re

import numpy as np
import pyarrow as pa

from apodotiko.tasks.table.sheet import Cells

_DAY = 86_400
_ORIGINS = {"SPSS": "1582-10-14", "Stata": "1960-01-01", "SAS": "1960-01-01"}
# The formats, with the unit that they count and how many of it a step is.
_COUNTS: dict[str, list[tuple[str, str, float]]] = {
    "SPSS": [(r"[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR", "s", 1)],
    "Stata": [
        (r"%-?t?d.*", "s", _DAY),
        (r"%-?t[cC](?!H).*", "s", 0.001),
        (r"%-?tw.*", "s", 365.25 * _DAY / 52),
        (r"%-?tm.*", "M", 1),
        (r"%-?tq.*", "M", 3),
        (r"%-?th.*", "M", 6),
    ],
    "SAS": [
        (r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(E|B|IS)8601D[TNXZ]|NLDATM\w*|EURDFDT", "s", 1),
        (
            r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|JULIAN|YEAR|(WEEK|WORD)DAT[EX]"
            r"|(E|B|IS)8601DA|NLDATE\w*|EURDF(DD|DE|MY|WDX|WKX)",
            "s",
            _DAY,
        ),
    ],
}


def format_name(shown_as: str) -> str:
    """That of SPSS or SAS, without its width and its decimals."""
    return shown_as.rstrip("0123456789.").upper()


def as_dates(numbers: Cells, program: str, shown_as: str) -> Cells:
    """ISO text if the format is a date's, and else the numbers as they are."""
    name = shown_as if program == "Stata" else format_name(shown_as)
    for formats, unit, step in _COUNTS[program]:
        if re.fullmatch(formats, name):
            counts = np.rint(numbers.to_numpy(zero_copy_only=False).clip(-1e13, 1e13) * step)
            is_missing = np.isnan(counts)
            since = np.where(is_missing, 0, counts).astype(np.int64).astype(f"m8[{unit}]")
            moments = (np.array(_ORIGINS[program], f"M8[{unit}]") + since).astype("M8[s]")
            has_times = (moments.astype(np.int64) % _DAY).any()
            return pa.array(np.datetime_as_string(moments, "s" if has_times else "D"), pa.string(), mask=is_missing)
    return numbers
