"""From a WAV file to a 32 x 32 log spectrogram of its first second."""

import wave
from typing import IO

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import TensorDataset

from apodotiko.errors import InputError

SIDE = 32


def spectrogram(file: IO[bytes], source: str) -> Tensor:
    try:
        with wave.open(file) as recording:
            rate, channels, width = recording.getframerate(), recording.getnchannels(), recording.getsampwidth()
            if width != 2 or not 1000 <= rate <= 384_000:
                raise wave.Error(f"it has {8 * width} bits at {rate} Hz")
            frames = np.frombuffer(recording.readframes(rate), "<i2").reshape(-1, channels)
    except (wave.Error, EOFError, ValueError) as error:
        raise InputError(f"{source}: is not a 16-bit PCM WAV file: {error or 'it is cut short'}") from None
    second = torch.zeros(rate)
    second[: len(frames)] = torch.from_numpy(frames.mean(axis=1) / 32768)
    window = rate // SIDE
    power = torch.stft(second, window, window // 2, window=torch.hann_window(window), return_complex=True).abs() ** 2
    levels = (torch.nn.functional.adaptive_avg_pool2d(power[None], (SIDE, SIDE)) + 1e-6).log()
    return (levels - levels.mean()) / (levels.std() + 1e-6)


def as_dataset(samples: list[tuple[Tensor, int]]) -> TensorDataset:
    images = torch.stack([image for image, _ in samples]) if samples else torch.empty(0, 1, SIDE, SIDE)
    return TensorDataset(images, torch.tensor([label for _, label in samples], dtype=torch.int64))
