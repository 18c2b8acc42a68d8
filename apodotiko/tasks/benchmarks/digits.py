"""1,797 handwritten digits of 8 x 8 pixels (Alpaydin and Kaynak, UCI), as scikit-learn ships them."""

from importlib.metadata import distribution

import numpy as np
from torch import nn

from apodotiko.tasks.benchmarks.dealt import DealtTask, Labelled
from apodotiko.tasks.benchmarks.networks import dense
from apodotiko.tasks.benchmarks.task import shared


class Digits(DealtTask):
    brightest = 16.0

    def model(self) -> nn.Module:
        return dense(64, 10)

    @shared
    def labelled(self, train: bool) -> Labelled:
        """The test set is a fixed fifth, whatever the seed."""
        # Importing scikit-learn for this one file would add seconds to every cold start.
        path = distribution("scikit-learn").locate_file("sklearn/datasets/data/digits.csv.gz")
        table = np.loadtxt(str(path), delimiter=",")
        images, labels = table[:, :-1], table[:, -1]
        order = np.random.RandomState(0).permutation(len(labels))
        rows = order[360:] if train else order[:360]
        return images[rows], labels[rows].astype(np.int64)
