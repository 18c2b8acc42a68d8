"""Lazy layers. One batch gives them their shapes in the first model, and every later model takes those from a file."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torch import nn
from torch.nn.modules.lazy import LazyModuleMixin

from apodotiko_client.model.model_files import stored_shapes
from apodotiko_client.model.names import matched


def shapeless(model: nn.Module) -> list[str]:
    return [name for name, tensor in model.state_dict(keep_vars=True).items() if nn.parameter.is_lazy(tensor)]


def shape_from(path: Path, model: nn.Module, what: str) -> None:
    if names := shapeless(model):
        tensors, shapes = model.state_dict(keep_vars=True), stored_shapes(path, what)
        shapes = {own: shapes[name] for name, own in matched(shapes, tensors).items()}
        for name in set(names) & shapes.keys():
            if nn.parameter.is_lazy(tensors[name]):  # A tied one has its shape by now.
                tensors[name].materialize(shapes[name])
                tensors[name].data.zero_()


@contextmanager
def as_after_first_call(model: nn.Module) -> Iterator[None]:
    """So that a task that picks layers by their class picks the same ones everywhere."""
    classes = {it: type(it) for it in model.modules() if isinstance(it, LazyModuleMixin) and it.cls_to_become}
    for layer, kind in classes.items():
        layer.__class__ = kind.cls_to_become  # type: ignore[assignment]
    try:
        yield
    finally:
        for layer, kind in classes.items():
            layer.__class__ = kind
