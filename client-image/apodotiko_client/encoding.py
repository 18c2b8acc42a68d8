"""From trained parameters to what leaves the client: changes, clipped and noised for privacy, and rounded."""

import math

import numpy as np
import torch

from apodotiko.resources.learning import Privacy
from apodotiko.wire.plan import SCALE_PREFIX
from apodotiko_client.weights import Tensors


def noised(changes: Tensors, privacy: Privacy) -> Tensors:
    """A change that is not finite becomes none: sending it, or refusing to, would tell of the data."""
    norm = math.sqrt(sum(change.double().square().sum().item() for change in changes.values()))
    factor = privacy.clip_norm / max(norm, privacy.clip_norm) if math.isfinite(norm) else 0.0
    random = np.random.default_rng()  # From the system's entropy, and never from the training's seed.
    deviation = privacy.noise_multiplier * privacy.clip_norm
    return {
        name: change.nan_to_num(0, 0, 0) * factor + torch.tensor(random.normal(0, deviation, change.shape)).to(change)
        for name, change in changes.items()
    }


def as_int8(changes: Tensors) -> tuple[Tensors, dict[str, str]]:
    """Each tensor in 255 even steps, and their sizes for the header. NaN shows in the size, and is rejected."""
    scales = {
        name: (change.abs().max().item() if change.numel() else 0) / 127 or 1.0 for name, change in changes.items()
    }
    steps = {name: (change / scales[name]).round().clamp(-127, 127).to(torch.int8) for name, change in changes.items()}
    return steps, {SCALE_PREFIX + name: repr(scale) for name, scale in scales.items()}
