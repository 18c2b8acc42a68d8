"""MNIST (LeCun, Cortes and Burges), from its IDX files."""

import gzip
import hashlib
import math
import os
import urllib.request
import zlib
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from torch import nn

from apodotiko.errors import InputError
from apodotiko.tasks.benchmarks.dealt import DealtTask, Labelled
from apodotiko.tasks.benchmarks.networks import dense, handwriting_cnn
from apodotiko.tasks.benchmarks.outline import MnistOptions, Split
from apodotiko.tasks.benchmarks.partitions import Rows, deal
from apodotiko.tasks.benchmarks.task import existing, shared
from apodotiko.transport.transfer import create_file

MIRROR = "https://ossci-datasets.s3.amazonaws.com/mnist"
# SHA-256 of the unpacked files, since mirrors pack them differently.
CHECKSUMS = {
    "train-images-idx3-ubyte": "ba891046e6505d7aadcbbe25680a0738ad16aec93bde7f9b65e87a2fc25776db",
    "train-labels-idx1-ubyte": "65a50cbbf4e906d70832878ad85ccda5333a97f0f4c3dd2ef09a8a9eef7101c5",
    "t10k-images-idx3-ubyte": "0fa7898d509279e482958e8ce81c8e77db3f2f8254e26661ceb7762c4d494ce7",
    "t10k-labels-idx1-ubyte": "ff7bcfd416de33731a308c3f266cc351222c34898ecbeaf847f06e48f7ec33f2",
}
_MOST_BYTES = 2**28


class Mnist(DealtTask):
    brightest = 255.0
    schema = MnistOptions
    options: MnistOptions

    def model(self) -> nn.Module:
        return handwriting_cnn(0, 512, 10) if self.options.model == "cnn" else dense(784, 10)

    @shared
    def labelled(self, train: bool) -> Labelled:
        folder, prefix = self.data_dir / "mnist", "train" if train else "t10k"
        images = read_idx(_find(folder, f"{prefix}-images-idx3-ubyte"))
        labels = read_idx(_find(folder, f"{prefix}-labels-idx1-ubyte"))
        if labels.ndim != 1 or images.shape != (len(labels), 28, 28):
            raise InputError(f"{folder}: the {prefix} files do not hold one label for each image of 28 x 28")
        return images[:, None], labels.astype(np.int64)

    @shared
    def hands(self, train: bool, count: int) -> list[Rows]:
        if self.options.partition != "writers":
            return super().hands(train, count)
        if not train:
            return deal(self.labelled(False)[1], count, Split(), self.seed)
        path = existing(self.data_dir / "mnist" / "train-writers.csv", "QMNIST's writer of each training image")
        writers = np.array(path.read_text("utf-8-sig").split()[1:])
        if len(writers) != len(self.labelled(True)[1]):
            raise InputError(f"{path}: must have a header, then one line for each training image")
        names, images = np.unique(writers, return_counts=True)
        if count > len(names):
            raise InputError(f"spec.task.config.partition: there are {len(names)} writers for {count} clients")
        return [np.flatnonzero(writers == name) for name in names[np.argsort(-images, kind="stable")[:count]]]


def read_idx(path: Path) -> NDArray[np.uint8]:
    content = _unpacked(path.read_bytes(), str(path))
    start = 4 + 4 * content[3] if len(content) > 4 else 0
    shape = [int.from_bytes(content[at : at + 4], "big") for at in range(4, start, 4)]
    if content[:3] != b"\0\0\x08" or not 1 <= len(shape) <= 3 or len(content) != start + math.prod(shape):
        raise InputError(f"{path}: is not an IDX file of bytes, or is cut short")
    return np.frombuffer(content, np.uint8, offset=start).reshape(shape)


def _unpacked(content: bytes, source: str) -> bytes:
    try:
        is_packed = content[:2] == b"\x1f\x8b"
        return zlib.decompressobj(wbits=31).decompress(content, _MOST_BYTES) if is_packed else content
    except zlib.error as error:
        raise InputError(f"{source}: cannot be unpacked: {error}") from None


def _find(folder: Path, name: str) -> Path:
    cached = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "apodotiko" / "mnist" / f"{name}.gz"
    for path in (folder / f"{name}.gz", folder / name, folder / name.replace("-idx", ".idx"), cached):
        if path.is_file():
            return path
    url = f"{MIRROR}/{name}.gz"
    try:
        with urllib.request.urlopen(url, timeout=30) as response:
            content = _unpacked(response.read(_MOST_BYTES), url)
    except OSError as error:
        raise InputError(f"{folder / name}.gz does not exist, and {url} cannot be fetched: {error}") from None
    if hashlib.sha256(content).hexdigest() != CHECKSUMS[name]:
        raise InputError(f"{url} does not have MNIST's checksum; put the files into {folder}")
    create_file(cached, lambda file: file.write(gzip.compress(content, 1)))
    return cached
