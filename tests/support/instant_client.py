"""A client function without torch, for tests of the operator that need many clients or many rounds.

It speaks the real contract and moves real files. A fit adds 1 to each weight; the accuracy is w / (w + 1).
Its task's config may give `seconds`, a duration for each client index, `mebibytes` for a fit to fill, and `fail`, a
message.
"""

import os
import sys
import time
from contextlib import closing

import numpy as np

from apodotiko import limits
from apodotiko.actions.messages import Failure, Reply, Request
from apodotiko.errors import StoreError
from apodotiko.transport.server import Function
from apodotiko.transport.tensors import Header, Slot, fill, read_header
from apodotiko.transport.transfer import Transfer

HEADER = Header([Slot("w", "F32", (4,))], {})


def perform(call, transfer):
    request, weights, began = call.request, np.zeros(4, np.float32), time.perf_counter()
    if request.links.model:
        with closing(transfer.open(request.links.model)) as stream:
            read_header(stream, stream.size)
            fill(stream, weights)
    if request.action == "evaluate":
        return Reply(
            samples=1, metrics={"accuracy": float(weights[0] / (weights[0] + 1)), "loss": 1 / float(weights[0] + 1)}
        )
    if request.action == "fit":
        np.ones(request.config.get("mebibytes", 0) * 2**20, np.uint8)
        seconds = request.config.get("seconds", [0])
        if call.cancelled.wait(seconds[request.client.index % len(seconds)]) or "fail" in request.config:
            return Reply(refusal="error", message=request.config.get("fail", "cancelled"))
        weights = np.ones_like(weights) if request.encoding == "deltas" else weights + 1
    transfer.create(lambda: call.request.links.out, lambda file: file.write(HEADER.encode() + weights.tobytes()))
    return Reply(samples=10, trained_samples=10, duration_seconds=time.perf_counter() - began)


def instant_function(files=False, lane=lambda request: request.action):
    calls = iter([True])

    def run(call):
        try:
            reply = perform(call, Transfer(call.request.links.ca, files))
        except StoreError as error:
            reply = Failure(refusal="store", message=str(error), public_message=str(error))
        return reply.model_copy(update={"cold": next(calls, False)}).model_dump_json().encode()

    return Function(Request.model_validate, lane, run, limits.REQUEST_BYTES)


if __name__ == "__main__":
    from apodotiko.logs import configure_logs
    from apodotiko.transport.listening import listen, tls_of
    from apodotiko.transport.stopping import exit_at_once_on_sigterm

    exit_at_once_on_sigterm()
    configure_logs()
    tls = tls_of(sys.argv[-1] if "--tls-cert" in sys.argv else None)
    listen(instant_function(), os.environ.get("APODOTIKO_HOST", "0.0.0.0"), int(os.environ.get("PORT", 8080)), tls)
