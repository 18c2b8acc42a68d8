"""`apodotiko init`."""

import re
from pathlib import Path
from string import Template

from apodotiko import __version__
from apodotiko.errors import InputError
from apodotiko.plugins import built_in_tasks

_TEMPLATES = Path(__file__).parent / "template"


def write_project(folder: Path) -> list[Path]:
    name = folder.resolve().name.lower().replace("_", "-")
    if not re.fullmatch("[a-z]([-a-z0-9]{0,38}[a-z0-9])?", name):
        raise InputError(f"NAME: {folder.name!r} must start with a letter, and hold at most 40 letters, digits, - or _")
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"NAME: {folder} exists and is not empty; nothing was written")
    if name in built_in_tasks().names:
        raise InputError(f"NAME: {name} is the name of a built-in task; choose another")
    return write_templates(_TEMPLATES, folder, words_for(name))


def words_for(name: str) -> dict[str, str]:
    # The suffixes keep a project named `json` or `task` from shadowing anything.
    module, kind = f"{name.replace('-', '_')}_task", f"{name.title().replace('-', '')}Task"
    return {"name": name, "module": module, "kind": kind, "version": __version__}


def write_templates(templates: Path, folder: Path, words: dict[str, str]) -> list[Path]:
    folder.mkdir(parents=True, exist_ok=True)
    written = []
    for template in sorted(templates.glob("*.template")):
        written.append(folder / template.stem.replace("module", words["module"]))
        written[-1].write_text(Template(template.read_text()).substitute(words), encoding="utf-8")
    return written
