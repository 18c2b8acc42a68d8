"""Prints the median round of Flower's simulation on `shards`. Run it through `peers.isolated`."""

import sys
import time
from pathlib import Path

import numpy as np
from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg
from flwr.simulation import run_simulation

from benchmarks.wall_clock import bare_loop

if __name__ == "__main__":
    client, server, data_dir, ends = ClientApp(), ServerApp(), Path(sys.argv[2]), []

    @client.train()
    def train(message, context):
        weights = {name: array.numpy() for name, array in message.content["arrays"].items()}
        trained, samples = bare_loop.train(data_dir, int(context.node_config["partition-id"]), weights)
        arrays = ArrayRecord({name: Array(array) for name, array in trained.items()})
        return Message(
            RecordDict({"arrays": arrays, "metrics": MetricRecord({"num-examples": samples})}), reply_to=message
        )

    @server.main()
    def main(grid, context):
        strategy = FedAvg(fraction_train=0.5, fraction_evaluate=0, min_train_nodes=100, min_available_nodes=200)
        first = ArrayRecord(bare_loop.task_for(data_dir).model().state_dict())
        result = strategy.start(grid, first, 4, evaluate_fn=lambda *_: ends.append(time.monotonic()))
        assert len(result.train_metrics_clientapp) == 4

    run_simulation(server, client, 200, backend_config={"client_resources": {"num_cpus": 1}})
    print(np.median(np.diff(ends[1:])))
