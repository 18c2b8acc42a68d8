"""Finds BatchNorm's running statistics among a model's arrays. A server step could make a variance negative."""

from collections.abc import Mapping
from itertools import groupby

from torch import Tensor

_ENDINGS = ("running_mean", "running_var", "moving_mean", "moving_variance", "._mean", "._variance")
_FLAX_COLLECTION = "batch_stats"


def running_statistics(tensors: Mapping[str, Tensor]) -> set[str]:
    """By their names, or where a list has left them only numbers, by their places."""
    if not all(name.isdecimal() for name in tensors):
        return {name for name in tensors if name.removesuffix(":0").endswith(_ENDINGS) or _FLAX_COLLECTION in name}
    names, values = list(tensors), list(tensors.values())
    found = set[str]()
    for is_vector, places in groupby(range(len(values)), lambda place: _length(values[place])):
        run = list(places)
        for place in run[1:] if is_vector else ():
            following = values[place + 1] if place + 1 < len(values) else None
            if _ends_a_norm(values[max(run[0], place - 3) : place + 1], following, place == run[-1]):
                found |= {names[place - 1], names[place]}
    return found


def _length(tensor: Tensor) -> int:
    """0 unless it is a vector of floats."""
    return len(tensor) if tensor.ndim == 1 and tensor.is_floating_point() else 0


def _ends_a_norm(vectors: list[Tensor], following: Tensor | None, is_last: bool) -> bool:
    """torch and Keras both list a scale, a shift, the mean and the variance, and torch then a count of batches."""
    *affine, mean, variance = vectors
    if following is not None and following.ndim == 0 and not following.is_floating_point():
        return bool((variance >= 0).all())
    if len(affine) < 2:
        return False
    is_new = all((it == value).all() for it, value in zip((*affine, mean, variance), (1, 0, 0, 1), strict=True))
    return is_new or (is_last and bool((variance > 0).all()))
