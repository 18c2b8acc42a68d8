"""Two ordinary Flower clients. They know nothing of Apodotiko."""

import numpy as np
import torch
from flwr.client import NumPyClient
from sklearn.datasets import load_digits
from sklearn.linear_model import SGDClassifier
from sklearn.metrics import log_loss
from sklearn.model_selection import train_test_split
from torch import nn


def partition(index, count):
    images, labels = load_digits(return_X_y=True)
    return train_test_split(images[index::count].astype(np.float32) / 16, labels[index::count], random_state=0)


class TorchClient(NumPyClient):
    def __init__(self, index, count):
        self.net = nn.Sequential(nn.Linear(64, 32), nn.BatchNorm1d(32), nn.ReLU(), nn.Linear(32, 10))
        self.x, self.test_x, self.y, self.test_y = map(torch.tensor, partition(index, count))

    def get_parameters(self, config):
        return [tensor.numpy() for tensor in self.net.state_dict().values()]

    def set_parameters(self, parameters):
        self.net.load_state_dict(dict(zip(self.net.state_dict(), map(torch.tensor, parameters), strict=True)))

    def fit(self, parameters, config):
        self.set_parameters(parameters)
        optimizer = torch.optim.SGD(self.net.parameters(), lr=0.1)
        for _ in range(config["local_epochs"]):
            for rows in torch.randperm(len(self.x)).tensor_split(len(self.x) // 16):
                optimizer.zero_grad()
                nn.functional.cross_entropy(self.net(self.x[rows]), self.y[rows]).backward()
                optimizer.step()
        return self.get_parameters({}), len(self.x), {}

    def evaluate(self, parameters, config):
        self.set_parameters(parameters)
        scores = self.net.eval()(self.test_x)
        accuracy = (scores.argmax(dim=1) == self.test_y).float().mean().item()
        return nn.functional.cross_entropy(scores, self.test_y).item(), len(self.test_x), {"accuracy": accuracy}


class ScikitLearnClient(NumPyClient):
    def __init__(self, index, count):
        self.model = SGDClassifier(loss="log_loss", learning_rate="constant", eta0=0.05, random_state=0)
        self.x, self.test_x, self.y, self.test_y = partition(index, count)
        self.model.partial_fit(self.x[:1], self.y[:1], classes=np.arange(10))

    def get_parameters(self, config):
        return [self.model.coef_, self.model.intercept_]

    def fit(self, parameters, config):
        self.model.coef_, self.model.intercept_ = parameters
        for _ in range(config["local_epochs"]):
            self.model.partial_fit(self.x, self.y)
        return self.get_parameters({}), len(self.x), {"solver": "sgd"}

    def evaluate(self, parameters, config):
        self.model.coef_, self.model.intercept_ = parameters
        loss = log_loss(self.test_y, self.model.predict_proba(self.test_x), labels=np.arange(10))
        return loss, len(self.test_x), {"accuracy": self.model.score(self.test_x, self.test_y)}
