"""Whether a site's tables open and have what its policy lists. After the charge, a fault would leave as noise alone.

Only the policy and the files have a say, and nothing in a request. Arrow would double the memory of an idle agent, so
the tables are read in a process of their own.
"""

import json
import subprocess
import sys
from contextlib import suppress
from functools import lru_cache
from itertools import product
from pathlib import Path
from typing import NamedTuple

from apodotiko.errors import InputError
from apodotiko.json_type import Json
from apodotiko.tasks.outlines import LackingColumnError, outlines
from apodotiko_client.site.policy import Policy


class Fault(NamedTuple):
    text: str
    """It names files and columns, and no cell."""
    is_of_a_header: bool = False
    """Then it says nothing of any person."""


def fault_in_data(policy: Policy, name: str) -> Fault | None:
    """For one of the policy's tasks. The tables are read again only once a file has changed."""
    task, outline, folder = policy.task(name), outlines().get(name), policy.data_of(name)
    if not (outline and outline.check_columns and task.columns):
        return None
    fixed = {it: task.options[it].one_of or [] for it in outline.probing_options if it in task.fixed}
    configs = [dict(zip(fixed, values, strict=True)) for values in product(*fixed.values())]
    return _remembered(json.dumps([name, str(folder), task.columns, task.person, configs]), _versions_in(folder))


def _versions_in(folder: Path) -> tuple[object, ...]:
    versions = list[object]()
    for path in sorted(folder.glob("*")):
        with suppress(OSError):
            stat = path.stat()
            versions.append((path.name, stat.st_size, stat.st_ctime_ns))
    return tuple(versions)


@lru_cache(maxsize=8)
def _remembered(arguments: str, _versions: object) -> Fault | None:
    if "pyarrow" in sys.modules:
        return _fault(*json.loads(arguments))
    done = subprocess.run([sys.executable, "-P", "-m", __name__], input=arguments.encode(), capture_output=True)
    if done.returncode:
        return Fault(f"the process that reads its tables ended with the code {done.returncode}")
    found = json.loads(done.stdout.splitlines()[-1])
    return Fault(*found) if found else None


def _fault(name: str, folder: str, columns: list[str], person: str | None, configs: list[Json]) -> Fault | None:
    """It is enough that one of the ways which the policy allows reads them."""
    check, faults = outlines()[name].check_columns, []
    assert check
    for config in configs:
        try:
            check(Path(folder), columns, person, config)
        except InputError as error:
            faults.append(Fault(str(error), isinstance(error, LackingColumnError)))
        except Exception as error:  # Its text may quote a cell.
            faults.append(Fault(f"{folder}: reading its tables fails with a {type(error).__name__}"))
        else:
            return None
    return next(iter(faults), None)


if __name__ == "__main__":
    print(json.dumps(_fault(*json.load(sys.stdin))))
