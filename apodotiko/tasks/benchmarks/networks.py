"""The paper's models, and the small ones that stand in for them in benchmarks."""

import torch
from torch import Tensor, nn


def dense(inputs: int, classes: int) -> nn.Module:
    return nn.Sequential(nn.Flatten(), nn.Linear(inputs, 128), nn.ReLU(), nn.Linear(128, classes))


def _convolutional(*layers: nn.Module) -> nn.Module:
    """With channels last, these models train a quarter faster on a CPU."""
    model: nn.Module = nn.Sequential(*layers).to(memory_format=torch.channels_last)
    return model


def handwriting_cnn(padding: int, hidden: int, classes: int) -> nn.Module:
    """For 28 x 28 images. Pooling comes before ReLU, which gives the same values for a quarter of the work."""
    side = 7 if padding else 4
    return _convolutional(
        *(nn.Conv2d(1, 32, 5, padding=padding), nn.MaxPool2d(2), nn.ReLU()),
        *(nn.Conv2d(32, 64, 5, padding=padding), nn.MaxPool2d(2), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(64 * side * side, hidden), nn.ReLU(), nn.Linear(hidden, classes)),
    )


def speech_cnn(classes: int) -> nn.Module:
    def block(inputs: int, channels: int) -> list[nn.Module]:
        first, second = nn.Conv2d(inputs, channels, 3), nn.Conv2d(channels, channels, 3)
        return [first, nn.ReLU(), second, nn.MaxPool2d(2), nn.ReLU(), nn.Dropout(0.25)]

    return _convolutional(*block(1, 32), *block(32, 64), nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(64, classes))


class NextCharacterLstm(nn.Module):
    def __init__(self, characters: int) -> None:
        super().__init__()
        self.embedding = nn.Embedding(characters, 8)
        self.lstm = nn.LSTM(8, 256, num_layers=2, batch_first=True)
        self.output = nn.Linear(256, characters)

    def forward(self, text: Tensor) -> Tensor:
        scores: Tensor = self.output(self.lstm(self.embedding(text.long()))[0][:, -1])
        return scores
