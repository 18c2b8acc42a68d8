"""Under a budget no layer may mix persons, as batch normalisation does while it learns."""

import math

from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm

_GROUPS = 8


def freeze_batch_norms(model: nn.Module) -> None:
    """They then keep their pretrained statistics."""
    for layer in (it for it in model.modules() if isinstance(it, _BatchNorm)):
        layer.requires_grad_(False)


def use_group_norms(model: nn.Module) -> None:
    for name, layer in model.named_children():
        if not isinstance(layer, _BatchNorm):
            use_group_norms(layer)
            continue
        channels = layer.num_features
        norm = nn.GroupNorm(math.gcd(_GROUPS, channels) if channels > _GROUPS else 1, channels)
        if layer.affine:  # A residual block may start with a gain of 0.
            norm.weight, norm.bias = layer.weight, layer.bias
        # Some of timm's hold the activation that follows.
        setattr(model, name, nn.Sequential(norm, *layer.children()))
