"""Finds tasks and strategies by installed entry point, never by an import path from a resource."""

from functools import cache
from importlib.metadata import EntryPoints, distribution, entry_points
from importlib.util import find_spec
from typing import Any

from apodotiko.errors import InputError, suggestion


@cache
def _load(group: str, kind: str, name: str, field: str) -> Any:
    installed = entry_points(group=group)
    if name not in installed.names:
        raise InputError(f"{field}: no {kind} named {name!r} is installed; {suggestion(name, installed.names)}")
    try:
        return installed[name].load()
    except ImportError as error:
        raise InputError(f"{field}: the {kind} {name!r} cannot be loaded: {install_hint(error)}") from error


def built_in_tasks() -> EntryPoints:
    return distribution("apodotiko").entry_points.select(group="apodotiko.tasks")


def task_class(name: str) -> Any:
    return _load("apodotiko.tasks", "task", name, "spec.task.name")


def new_task(name: str, config: dict[str, Any]) -> Any:
    kind = task_class(name)
    if not isinstance(kind, type) or not any(base.__module__ == "apodotiko.task" for base in kind.__mro__):
        raise InputError(f"spec.task.name: the entry point {name!r} is not a subclass of apodotiko.Task")
    return kind(config)


def strategy_class(name: str, field: str = "spec.strategy.name") -> Any:
    return _load("apodotiko.strategies", "strategy", name, field)


def require_task(name: str) -> None:
    """Refuses an unknown task without paying for the import of torch."""
    if name not in entry_points(group="apodotiko.tasks").names:
        task_class(name)


def require_module(name: str) -> None:
    if find_spec(name) is None:
        raise InputError(install_hint(ImportError(name=name)))


_EXTRAS = {
    "torch": "train",
    "safetensors": "train",
    "sklearn": "train",
    "matplotlib": "train",
    "cloudpickle": "train",
    "opacus": "train",
    "pyarrow": "table",
    "python_calamine": "table",
    "xlsxwriter": "table",
    "onnxscript": "onnx",
    "onnxruntime": "onnx",
    "timm": "images",
    "PIL": "images",
    "flwr": "flower",
    "dp_accounting": "privacy",
    "tensorboardX": "tensorboard",
    "kopf": "operator",
    "kubernetes": "operator",
    "prometheus_client": "operator",
}


def install_hint(error: ImportError) -> str:
    module = (error.name or "").partition(".")[0]
    if module not in _EXTRAS:
        return str(error)
    return f"{module} is not installed; in a checkout of Apodotiko, run: pip install '.[{_EXTRAS[module]}]'"
