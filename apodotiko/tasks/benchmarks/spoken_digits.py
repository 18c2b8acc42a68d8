"""The Free Spoken Digit Dataset (Jackson et al., CC BY-SA 4.0): a small stand-in for `speech-commands`."""

import io
import re
import tarfile
from typing import NamedTuple

import numpy as np
from torch import Tensor, nn
from torch.utils.data import TensorDataset

from apodotiko.task import Client
from apodotiko.tasks.benchmarks.audio import as_dataset, spectrogram
from apodotiko.tasks.benchmarks.networks import speech_cnn
from apodotiko.tasks.benchmarks.task import BenchmarkTask, existing, shared

_TEST_INDEXES = range(5)


class Recording(NamedTuple):
    speaker: str
    digit: int
    take: int
    image: Tensor


class SpokenDigits(BenchmarkTask):
    def model(self) -> nn.Module:
        return speech_cnn(10)

    def train_data(self, client: Client) -> TensorDataset:
        return self._share([it for it in self._recordings() if it.take not in _TEST_INDEXES], client)

    def test_data(self, client: Client | None) -> TensorDataset:
        return self._share([it for it in self._recordings() if it.take in _TEST_INDEXES], client)

    def _share(self, recordings: list[Recording], client: Client | None) -> TensorDataset:
        """Clients take the speakers in turn, and those of one speaker split that speaker's recordings."""
        if client:
            speakers = sorted({it.speaker for it in self._recordings()})
            place, speaker = divmod(client.index, len(speakers))
            own = [it for it in recordings if it.speaker == speakers[speaker]]
            order = np.random.RandomState(self.seed).permutation(len(own))
            recordings = [own[row] for row in order[place :: len(range(speaker, client.count, len(speakers)))]]
        return as_dataset([(it.image, it.digit) for it in recordings])

    @shared
    def _recordings(self) -> list[Recording]:
        path = existing(self.data_dir / "spoken-digits" / "recordings.tar.gz", "the data set's recordings folder")
        recordings = []
        with tarfile.open(path) as archive:
            for entry in archive:
                name = re.search(r"(?:^|/)(\d)_([a-z]+)_(\d+)\.wav$", entry.name)
                if name and (file := archive.extractfile(entry)):
                    image = spectrogram(io.BytesIO(file.read()), f"{path}: {entry.name}")
                    recordings.append(Recording(name[2], int(name[1]), int(name[3]), image))
        return sorted(recordings, key=lambda it: it[:3])
