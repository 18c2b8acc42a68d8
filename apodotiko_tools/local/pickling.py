"""A script's or a notebook's task object, for the worker processes.

cloudpickle drops the file names of a script's functions, which would leave a traceback without its lines. So code goes
by `marshal`, which keeps them and is safe between processes of one interpreter, and takes its source along.
"""

import io
import linecache
import marshal
from collections import ChainMap
from types import CodeType
from typing import Any

import cloudpickle


def pickled(task: object) -> bytes:
    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        dispatch_table = ChainMap({CodeType: _reduce_code}, cloudpickle.Pickler.dispatch_table)

    Pickler(file := io.BytesIO()).dump(task)
    return file.getvalue()


def _reduce_code(code: CodeType) -> tuple[Any, ...]:
    return _rebuild_code, (marshal.dumps(code), linecache.getlines(code.co_filename))


def _rebuild_code(content: bytes, lines: list[str]) -> CodeType:
    code: CodeType = marshal.loads(content)
    if lines:  # With no time of change, linecache does not look for the file, which a notebook's cell lacks.
        linecache.cache[code.co_filename] = (sum(map(len, lines)), None, lines, code.co_filename)
    return code
