"""Speech Commands (Warden, 2018): a folder of WAV files for each of 35 words, one speaker a client."""

from collections import defaultdict
from pathlib import Path

from torch import nn
from torch.utils.data import TensorDataset

from apodotiko.errors import InputError
from apodotiko.task import Client
from apodotiko.tasks.benchmarks.audio import as_dataset, spectrogram
from apodotiko.tasks.benchmarks.networks import speech_cnn
from apodotiko.tasks.benchmarks.outline import SpeechOptions
from apodotiko.tasks.benchmarks.task import BenchmarkTask, existing, shared

WORDS = (
    *("backward", "bed", "bird", "cat", "dog", "down", "eight", "five", "follow", "forward", "four", "go", "happy"),
    *("house", "learn", "left", "marvin", "nine", "no", "off", "on", "one", "right", "seven", "sheila", "six", "stop"),
    *("three", "tree", "two", "up", "visual", "wow", "yes", "zero"),
)


class SpeechCommands(BenchmarkTask):
    schema = SpeechOptions
    options: SpeechOptions

    def model(self) -> nn.Module:
        return speech_cnn(len(WORDS))

    def train_data(self, client: Client) -> TensorDataset:
        speakers = self._speakers()[client.index :: client.count][: self.options.speakers_per_client]
        return _read([path for speaker in speakers for path in speaker])

    def test_data(self, client: Client | None) -> TensorDataset:
        paths = sorted(self._listed("testing_list.txt"))
        return _read(paths[client.index :: client.count] if client else paths)

    @property
    def _folder(self) -> Path:
        return existing(self.data_dir / "speech-commands", "the unpacked Speech Commands archive")

    def _listed(self, name: str) -> set[Path]:
        lines = existing(self._folder / name, "one word/file.wav a line").read_text("utf-8-sig").split()
        return {self._folder / line for line in lines}

    @shared
    def _speakers(self) -> list[list[Path]]:
        held_out = self._listed("testing_list.txt") | self._listed("validation_list.txt")
        speakers = defaultdict(list)
        for word in WORDS:
            for path in sorted(set((self._folder / word).glob("[!.]*.wav")) - held_out):
                speakers[path.name.partition("_nohash_")[0]].append(path)
        if not speakers:
            raise InputError(f"{self._folder}: has no training files like yes/0a7c2a8d_nohash_0.wav")
        return [speakers[name] for name in sorted(speakers, key=lambda name: (-len(speakers[name]), name))]


def _read(paths: list[Path]) -> TensorDataset:
    samples = []
    for path in paths:
        with existing(path, "a recording").open("rb") as file:
            samples.append((spectrogram(file, str(path)), WORDS.index(path.parent.name)))
    return as_dataset(samples)
