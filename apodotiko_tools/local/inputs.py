"""What a run on this machine is made from besides its file, and what of that has changed since it last ran."""

import copy
import hashlib
import json
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from importlib.metadata import entry_points
from pathlib import Path

from apodotiko.resources.training import TrainingSpec
from apodotiko.transport import shards
from apodotiko.transport.versions import FORMAT_VERSION
from apodotiko_tools.local.data_files import Files, Prints, files_in, has_only_grown, is_data, prints_of
from apodotiko_tools.local.options import RunOptions
from apodotiko_tools.local.sources import Code

_NAMED_IN_A_MESSAGE = 3
_SYSTEM_FOLDERS = ("/dev", "/proc", "/sys")
_OF_A_LIBRARY = re.compile(r"(^|/)\.[^./]|(site|dist)-packages/|\.(dist|egg)-info/")
_OF_NO_RESULT = re.compile(r"TOKEN|SECRET|KEY|PASSWORD|^(_|HOME|PATH|PWD|TMPDIR|CUDA_VISIBLE_DEVICES)$")


@dataclass(frozen=True)
class Fingerprints:
    """Stored in the run's folder."""

    data: Prints = field(default_factory=dict)
    named: Prints = field(default_factory=dict)
    """The files elsewhere that the task's code or options name."""
    opened: Prints = field(default_factory=dict)
    """The files elsewhere that the workers have read, by their path from the working folder."""
    initial_model: Prints = field(default_factory=dict)
    code: Prints = field(default_factory=dict)
    format_version: int = FORMAT_VERSION


@dataclass(frozen=True)
class Changes:
    data: list[str] = field(default_factory=list)
    code: list[str] = field(default_factory=list)
    initial_model: bool = False

    def phrases(self) -> list[str]:
        kinds = {"the data": self.data, "the code": self.code}
        return [f"{kind} ({_listed(names)})" for kind, names in kinds.items() if names]


class Inputs:
    def __init__(self, spec: TrainingSpec, options: RunOptions, own_names: Iterable[str]) -> None:
        """`own_names` are what a run writes into its folder, which may be the data's too."""
        self._spec, self._options = spec, options
        self._outputs = [options.out, *(options.out / it for it in own_names)]
        self._outputs += [options.listen.gateway_dir] if options.listen else []
        self._code = copy.deepcopy(options.task_code) or _installed(Code(), "tasks", spec.task.name)
        _installed(self._code, "strategies", spec.strategy.name)
        for text in _texts_in(spec.task.config):
            self._code.add_text(text)

    def fingerprints(self, earlier: Fingerprints) -> Fingerprints:
        return Fingerprints(
            prints_of(_without_outputs(self._data(), earlier.data), earlier.data),
            prints_of(self._named(), earlier.named),
            # One that is gone may have been temporary.
            earlier.opened | prints_of({name: Path(name) for name in earlier.opened}, earlier.opened),
            # It is read only once, so it may be gone by now.
            prints_of(self._initial_model(), earlier.initial_model) or earlier.initial_model,
            self._code.digests | _variables(self._code.texts),
        )

    def with_what_the_run_wrote(self, before: Fingerprints) -> Fingerprints:
        """A task may download or cache its data, and may keep a log under a name that its code holds."""
        kinds = {(Path(name).parent, Path(name).suffix) for name in before.data}
        files = _without_outputs(self._data(), before.data)
        # One more file like its neighbours is data that somebody added meanwhile.
        written = {name: it for name, it in files.items() if (Path(name).parent, Path(name).suffix) not in kinds}
        named = {name: it for name, it in self._named().items() if name not in before.named}
        return replace(
            before,
            data=before.data | prints_of(written, {}),
            named=before.named | prints_of(named, {}),
            opened=before.opened | prints_of({it: Path(it) for it in self._opened() if it not in before.opened}, {}),
        )

    def rewritten(self, old: Fingerprints, new: Fingerprints) -> list[str]:
        """The data whose change may be more than samples added or removed. A YAML file says how others are read."""
        changed, files = _differing(old.data, new.data), self._data()
        is_replaced = any(name not in old.data for name in changed)
        return [
            name
            for name in changed
            if name.endswith(".yaml")
            or (
                name in old.data and (not has_only_grown(files[name], old.data[name]) if name in files else is_replaced)
            )
        ]

    def modified_after(self, seconds: float) -> Changes:
        """For a folder without fingerprints. A notebook's cell has no file, and counts as new."""

        def newer(files: Files) -> list[str]:
            return [name for name, it in files.items() if not it.exists() or it.stat().st_mtime > seconds]

        return Changes(newer(self._data() | self._named()), newer({it.name: it for it in sorted(self._code.files)}))

    def _data(self) -> Files:
        return files_in(self._options.data_dir, self._outputs)

    def _opened(self) -> list[str]:
        """Code seldom spells out each client's file. Those that a worker has also written are its own."""
        uses, known = set[tuple[str, bool]](), {self._options.data_dir, *self._outputs}
        with suppress(OSError, ValueError), self._options.opened_files.open() as lines:
            uses.update(tuple(json.loads(line)) for line in lines)
        known = {it.resolve() for it in known} | {it.resolve() for it in self._named().values()}
        paths = (Path(name) for name, _ in uses if (name, True) not in uses)
        names = (os.path.relpath(it) for it in paths if known.isdisjoint((it.resolve(), *it.resolve().parents)))
        return [it for it in names if not _OF_A_LIBRARY.search(it) and Path(it).is_file() and is_data(Path(it))]

    def _initial_model(self) -> Files:
        path = Path(self._spec.initial_model or "")
        if not _exists(path) or not path.is_file():
            return {}
        names = shards.files_in(path.read_bytes(), "spec.initialModel") if shards.is_index(path.name) else []
        return {path.name: path} | {name: path.parent / name for name in names}

    def _named(self) -> Files:
        """A folder that holds the project or the run is no data set, but a name may be meant from there."""
        texts, data_dir = sorted(self._code.texts), self._options.data_dir.resolve()
        homes = [Path.cwd(), *sorted({it.parent.resolve() for it in self._code.files})]
        around = {above for it in (*homes, self._options.out.resolve()) for above in (it, *it.parents)}
        homes += [Path(it) for it in texts if Path(it) in around and it != "/"]
        paths = (home / os.path.expanduser(text) for home in dict.fromkeys(homes) for text in texts)  # noqa: PTH111
        found: Files = {}
        for path in dict.fromkeys(it.resolve() for it in paths if _exists(it)):
            is_system = path.parent == Path("/") or any(map(path.is_relative_to, _SYSTEM_FOLDERS))
            if path in around or is_system or any(map(path.is_relative_to, (data_dir, self._options.out.resolve()))):
                continue
            inside = {f"{path.name}/{name}": it for name, it in files_in(path, self._outputs).items()}
            for name, file in ({path.name: path} if path.is_file() and is_data(path) else inside).items():
                found[f"{path.parent.name}/{name}" if name in found else name] = file
        return found


def changes_between(old: Fingerprints, new: Fingerprints) -> Changes:
    data = _differing(old.data, new.data) + _differing(old.named, new.named) + _differing(old.opened, new.opened)
    is_other_start = bool(old.initial_model) and old.initial_model != new.initial_model
    return Changes(data, _differing(old.code, new.code), is_other_start)


def _without_outputs(files: Files, earlier: Prints) -> Files:
    """Where the data is kept in folders, a new file beside them is an output, such as predictions."""
    is_in_folders = all("/" in name for name in earlier) and not earlier.keys().isdisjoint(files)
    return {name: it for name, it in files.items() if not is_in_folders or "/" in name or it.suffix == ".yaml"}


def _differing(old: Prints, new: Prints) -> list[str]:
    return sorted(name for name in old.keys() | new.keys() if old.get(name) != new.get(name))


def _installed(code: Code, kind: str, name: str) -> Code:
    for entry in entry_points(group=f"apodotiko.{kind}", name=name):
        code.add_module(entry.module, own_package=entry.module.partition(".")[0])
    return code


def _variables(texts: Iterable[str]) -> Prints:
    """Those of the environment that the code names. Credentials change without changing a result."""
    names = (it for it in sorted(texts) if it in os.environ and not _OF_NO_RESULT.search(it))
    return {f"the variable {it}": hashlib.sha256(os.fsencode(os.environ[it])).hexdigest()[:32] for it in names}


def _texts_in(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for it in value.values() if isinstance(value, dict) else value:
            yield from _texts_in(it)


def _exists(path: Path) -> bool:
    """Any text may be asked about, also one that is too long for a name."""
    return os.access(path, os.F_OK)


def _listed(names: list[str]) -> str:
    more = len(names) - _NAMED_IN_A_MESSAGE
    return ", ".join(names[:_NAMED_IN_A_MESSAGE]) + (f" and {more} more" if more > 0 else "")
