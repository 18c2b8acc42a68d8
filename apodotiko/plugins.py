"""Finds tasks and strategies by installed entry point, never by an import path from a resource."""

from functools import cache
from importlib.metadata import entry_points
from typing import Any

from apodotiko.errors import InputError, suggestion


@cache
def _load(group: str, kind: str, name: str) -> Any:
    installed = entry_points(group=group)
    if name not in installed.names:
        raise InputError(
            f"spec.{kind}.name: no {kind} named {name!r} is installed; {suggestion(name, installed.names)}"
        )
    try:
        return installed[name].load()
    except ImportError as error:
        raise InputError(f"spec.{kind}.name: the {kind} {name!r} cannot be loaded: {install_hint(error)}") from error


def task_class(name: str) -> Any:
    return _load("apodotiko.tasks", "task", name)


def strategy_class(name: str) -> Any:
    return _load("apodotiko.strategies", "strategy", name)


def require_task(name: str) -> None:
    """Refuses an unknown task without paying for the import of torch."""
    if name not in entry_points(group="apodotiko.tasks").names:
        task_class(name)


_EXTRAS = {
    "torch": "train",
    "safetensors": "train",
    "sklearn": "train",
    "matplotlib": "train",
    "kopf": "operator",
    "kubernetes": "operator",
    "prometheus_client": "operator",
}


def install_hint(error: ImportError) -> str:
    module = (error.name or "").partition(".")[0]
    if module not in _EXTRAS:
        return str(error)
    return f"{module} is not installed; in a checkout of Apodotiko, run: pip install '.[{_EXTRAS[module]}]'"
