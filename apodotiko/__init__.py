"""Serverless federated learning on uneven hardware. The names in `__all__` are the whole public API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from apodotiko.version import __version__

if TYPE_CHECKING:
    from apodotiko.counts import PrivateTraining
    from apodotiko.engine.strategy import Strategy
    from apodotiko.errors import ApodotikoError
    from apodotiko.flower import FlowerAppTask, FlowerTask
    from apodotiko.task import Client, Task
    from apodotiko_tools.api import run, simulate
    from apodotiko_tools.inference.published import load

__all__ = [
    "ApodotikoError",
    "Client",
    "FlowerAppTask",
    "FlowerTask",
    "PrivateTraining",
    "Strategy",
    "Task",
    "__version__",
    "load",
    "run",
    "simulate",
]

# Loaded on first use: the operator has no torch, and the aggregator's start is on every round's path.
_HOMES = {
    "ApodotikoError": "apodotiko.errors",
    "Client": "apodotiko.task",
    "PrivateTraining": "apodotiko.counts",
    "Strategy": "apodotiko.engine.strategy",
    "Task": "apodotiko.task",
    "FlowerAppTask": "apodotiko.flower",
    "FlowerTask": "apodotiko.flower",
    "load": "apodotiko_tools.inference.published",
    "run": "apodotiko_tools.api",
    "simulate": "apodotiko_tools.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'apodotiko' has no attribute {name!r}")
    try:
        return getattr(import_module(_HOMES[name]), name)
    except ModuleNotFoundError as error:
        hint = import_module("apodotiko.plugins").install_hint(error)
        raise ModuleNotFoundError(hint, name=error.name) from None
