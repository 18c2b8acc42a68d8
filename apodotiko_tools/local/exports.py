"""Round metrics as CSV and TensorBoard files. A resumed run writes them anew from its records."""

import csv
import time
import weakref
from collections.abc import Callable
from pathlib import Path

from apodotiko.driver.formats import read_entries
from apodotiko.driver.journal import Journal
from apodotiko.engine.records import EvaluationRecord
from apodotiko.tracking.contents import curve_figures
from apodotiko_tools.local.options import RunOptions

Export = Callable[[list[EvaluationRecord]], None]


def open_exports(journal: Journal, options: RunOptions) -> list[Export]:
    exports: list[Export] = [_Csv(options.out / "metrics.csv")] if options.csv else []
    if options.tensorboard:
        exports.append(_TensorBoard(options.out / "tensorboard"))
    earlier = read_entries(journal.store, journal.checkpoint) if exports else []
    for export in exports:
        export([entry for entry in earlier if isinstance(entry, EvaluationRecord)])
    return exports


def _figures(record: EvaluationRecord) -> dict[str, float]:
    own = {"round": record.round, "seconds": record.seconds, "cost_usd": record.cost_usd}
    return own | {f"metric_{name}" if name in own else name: value for name, value in curve_figures(record).items()}


def _ranges(record: EvaluationRecord) -> dict[str, float]:
    """These are clients' own figures, so they stay out of what is made to be served to others."""
    prefix, spreads = "validation/" * (record.split == "validation"), record.unpooled.items()
    lowest = {f"{prefix}lowest_client/{name}": it.lowest for name, it in spreads}
    return lowest | {f"{prefix}highest_client/{name}": it.highest for name, it in spreads}


class _Csv:
    def __init__(self, path: Path) -> None:
        self._path, self._columns = path, list[str]()
        self._rows: list[dict[str, float]] = []

    def __call__(self, records: list[EvaluationRecord]) -> None:
        rows = [_figures(it) | _ranges(it) for it in records]
        self._rows += rows
        columns = list(dict.fromkeys([*self._columns, *(name for row in rows for name in row)]))
        anew, self._columns = columns != self._columns, columns
        with self._path.open("w" if anew else "a", newline="", encoding="utf-8") as file:
            table = csv.DictWriter(file, columns)
            if anew:
                table.writeheader()
            table.writerows(self._rows if anew else rows)


class _TensorBoard:
    def __init__(self, folder: Path) -> None:
        from tensorboardX.record_writer import RecordWriter  # SummaryWriter keeps a queue that a crash would lose.

        folder.mkdir(exist_ok=True)
        self._writer = RecordWriter(str(folder.absolute() / "events.out.tfevents.apodotiko"))
        weakref.finalize(self, self._writer.close)

    def __call__(self, records: list[EvaluationRecord]) -> None:
        from tensorboardX.proto.event_pb2 import Event
        from tensorboardX.summary import scalar

        for record in records:
            for name, value in list(_figures(record).items())[1:]:
                event = Event(wall_time=time.time(), step=record.round, summary=scalar(name, value))
                self._writer.write(event.SerializeToString())
        self._writer.flush()
