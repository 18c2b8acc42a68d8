"""What a site's exact surveys have said of each column, so that two of them never differ by a few persons.

The memory is of the cells as they were read, whichever study, option or new row made them differ.
"""

import json
import os
import threading
from dataclasses import replace
from pathlib import Path
from typing import Any

from apodotiko.actions.action import Product
from apodotiko.actions.site_rules import DeclinedError
from apodotiko.errors import InputError
from apodotiko.json_type import Json
from apodotiko.tasks.disclosure import ROUNDED, are_near
from apodotiko.transport.versions import FORMAT_VERSION, check_version


class SurveyMemory:
    def __init__(self, path: Path, least_count: int) -> None:
        self._path, self._least, self._lock = path, least_count, threading.Lock()

    def steadied(self, product: Product[Any]) -> Product[Any]:
        """With a column's earlier figures, while fewer than the least count of persons differ from those."""
        survey = json.loads(product.documents.get("survey", "{}"))
        if ROUNDED not in survey:
            return product
        with self._lock:
            told = self._read()
            for name, column in survey[ROUNDED].items():
                survey[ROUNDED][name] = self._steady(column, told.setdefault(name, []))
            self._write(told)
        return replace(product, documents=product.documents | {"survey": json.dumps(survey)})

    def _steady(self, column: Json, told: list[Json]) -> Json:
        """Adds to `told` what is new."""
        if not column["sketches"]:
            return column
        near = [it for it in told if are_near(it["sketches"], column["sketches"], self._least)]
        if not near or any(it["sketches"] == column["sketches"] for it in near):
            told += [column] * (column not in told)
            return column
        if earlier := next((it for it in reversed(near) if _stands_for(it, column)), None):
            return earlier
        reason = f"a column is read in a new way, and under {self._least} persons have changed since its last survey"
        raise DeclinedError("leastCount", f"{reason}; read it as before, or wait until more have changed")

    def _read(self) -> dict[str, list[Json]]:
        if not self._path.exists():
            return {}
        try:
            stored = json.loads(self._path.read_text())
            check_version(stored["version"], str(self._path))
            return dict(stored["columns"])
        except (ValueError, KeyError, TypeError):
            cure = "restore it, or delete it to forget the earlier surveys"
            raise InputError(f"{self._path}: is damaged; {cure}") from None

    def _write(self, told: dict[str, list[Json]]) -> None:
        """It is on the disk before the survey leaves."""
        draft = self._path.with_suffix(".new")
        with open(draft, "w", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
            json.dump({"version": FORMAT_VERSION, "columns": told}, file)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self._path)


def _stands_for(earlier: Json, column: Json) -> bool:
    """Figures that were made under a lower least count may not leave again."""
    (kind, least), (wanted_kind, wanted_least) = earlier["form"], column["form"]
    is_empty = "empty" in (earlier["figures"]["kind"], column["figures"]["kind"])
    return bool(least >= wanted_least and (kind == wanted_kind or is_empty))
