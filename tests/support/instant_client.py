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
from apodotiko.actions.action import Reply, Request
from apodotiko.actions.evaluate import EvaluateResult
from apodotiko.actions.fit import FitResult
from apodotiko.actions.initialize import InitializeResult
from apodotiko.actions.publish import PublishResult
from apodotiko.errors import StoreError
from apodotiko.store.layout import PUBLISHED_MODEL
from apodotiko.transport.server import Function
from apodotiko.transport.tensors import Header, Slot, fill, read_header
from apodotiko.transport.transfer import Transfer

HEADER = Header([Slot("w", "F32", (4,))], {})


def perform(call, transfer):
    request, weights, began = call.request, np.zeros(4, np.float32), time.perf_counter()
    if url := request.links.reads.get("model"):
        with closing(transfer.open(url)) as stream:
            read_header(stream, stream.size)
            fill(stream, weights)
    action = request.action.name
    if action == "evaluate":
        metrics = {"accuracy": float(weights[0] / (weights[0] + 1)), "loss": 1 / float(weights[0] + 1)}
        return Reply(result=EvaluateResult(samples=1, metrics=metrics))
    if action == "fit":
        np.ones(request.config.get("mebibytes", 0) * 2**20, np.uint8)
        seconds = request.config.get("seconds", [0])
        if call.cancelled.wait(seconds[request.client.index % len(seconds)]) or "fail" in request.config:
            return Reply(refusal="error", message=request.config.get("fail", "cancelled"))
        weights = np.ones_like(weights) if request.action.encoding == "deltas" else weights + 1
    name = {"fit": "update", "initialize": "model", "publish": PUBLISHED_MODEL}[action]
    transfer.create(lambda: request.links.writes[name], lambda file: file.write(HEADER.encode() + weights.tobytes()))
    fitted = FitResult(samples=10, trained_samples=10, duration_seconds=time.perf_counter() - began)
    return Reply(result={"fit": fitted, "initialize": InitializeResult(), "publish": PublishResult()}[action])


def instant_function(files=False, lane=lambda request: request.action.name):
    calls = iter([True])

    def run(call):
        try:
            reply = perform(call, Transfer(call.request.links.ca, files))
        except StoreError as error:
            reply = Reply(refusal="store", message=str(error), public_message=str(error))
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
