"""The whole adapter: one method for each client."""

from flower_clients import ScikitLearnClient, TorchClient

from apodotiko import FlowerTask


class WithTorch(FlowerTask):
    def client(self, client):
        return TorchClient(client.index, client.count)


class WithScikitLearn(FlowerTask):
    def client(self, client):
        return ScikitLearnClient(client.index, client.count).to_client()
