"""Flower's side of the instant clients: four weights, and a fit that adds 1."""

import os
import time
from pathlib import Path

import numpy as np
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

client = ClientApp()
server = ServerApp()


@client.train()
def train(message, context):
    arrays = ArrayRecord([array + 1 for array in message.content["arrays"].to_numpy_ndarrays()])
    return Message(RecordDict({"arrays": arrays, "metrics": MetricRecord({"num-examples": 10})}), reply_to=message)


@server.main()
def main(grid, context):
    ends, strategy = [], FedAvg(fraction_evaluate=0, min_train_nodes=10, min_available_nodes=10)
    result = strategy.start(
        grid, ArrayRecord([np.zeros(4, np.float32)]), 4, evaluate_fn=lambda *_: ends.append(time.monotonic())
    )
    assert np.allclose(result.arrays.to_numpy_ndarrays()[0], 4)
    Path(os.environ["ROUND_SECONDS"]).write_text(str(np.median(np.diff(ends[1:]))))
