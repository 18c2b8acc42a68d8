"""A user's own convolutional model, on the samples in a site's folder."""

import torch
from torch import nn
from torch.utils.data import TensorDataset

from apodotiko import Task


class Audited(Task):
    def model(self):
        return nn.Sequential(nn.Conv2d(1, 2, 2), nn.ReLU(), nn.Flatten(), nn.Linear(8, 2))

    def train_data(self, client):
        pixels, labels, persons = torch.load(self.data_dir / "samples.pt")
        data = TensorDataset(pixels, labels)
        data.persons = persons
        return data

    def test_data(self, client):
        return self.train_data(client)
