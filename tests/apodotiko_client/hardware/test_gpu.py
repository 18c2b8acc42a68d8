"""What a client says of its GPU. No card is needed: torch is given the behaviour that it documents."""

import asyncio
import json
import os
import subprocess
import sys
import urllib.request

import cloudpickle
import pytest
import torch

from apodotiko.tasks.benchmarks.digits import Digits
from apodotiko.transport.function import Execution
from apodotiko_client.agent.function import ClientFunction
from apodotiko_client.hardware import devices
from apodotiko_tools.local.options import RunOptions
from apodotiko_tools.local.workers import worker_pool
from tests.support.processes import free_ports, succeeds, until
from tests.support.requests import request_of

COUNT = request_of("count", task="digits", client={"name": "c", "index": 0, "count": 2})
NO_KERNELS = "CUDA error: no kernel image is available for execution on the device\nCUDA kernel errors might be..."


def raising(error):
    def fail():
        raise error

    return fail


@pytest.fixture
def machine(monkeypatch):
    def equip(built=True, name=lambda: "Tesla P100-PCIE-16GB", kernel=lambda: None):
        monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: built)
        monkeypatch.setattr(torch.cuda, "get_device_name", name)
        monkeypatch.setattr(devices, "_run_kernel", kernel)
        devices.card.cache_clear()

    yield equip
    devices.card.cache_clear()


@pytest.mark.parametrize(
    ("parts", "said"),
    [
        ({"built": False}, "built without CUDA"),
        ({"name": raising(RuntimeError("Found no NVIDIA driver on your system. Please check"))}, "no NVIDIA driver"),
        ({"name": raising(RuntimeError("The NVIDIA driver on your system is too old (found"))}, "driver is too old"),
        ({"name": raising(RuntimeError("No CUDA GPUs are available"))}, "shows it no card"),
        ({"kernel": raising(RuntimeError(NO_KERNELS))}, "needs a CUDA 12 build (Tesla P100-PCIE-16GB; CUDA"),
        ({"kernel": raising(RuntimeError("CUDA error: uncorrectable ECC error encountered"))}, "uncorrectable ECC"),
    ],
)
def test_an_unusable_gpu_is_refused_if_it_was_asked_for_and_else_left_alone(tmp_path, machine, parts, said):
    machine(**parts)
    function, call = ClientFunction(tmp_path), Execution(COUNT.model_copy(update={"needs_gpu": True}))
    refused, served = function.run(call), function.run(Execution(COUNT))
    assert (refused.refusal, refused.device, call.spoils_process) == ("fatal", "cpu", False)
    assert said in refused.message
    assert (served.result.samples, served.device, devices.device().type) == (718, "cpu", "cpu")


def test_a_reply_names_the_card_that_works(tmp_path, machine, monkeypatch):
    machine()
    moved = []
    monkeypatch.setattr(torch.nn.Module, "to", lambda model, device: moved.append(device.type) or model)
    reply = ClientFunction(tmp_path).run(Execution(COUNT.model_copy(update={"needs_gpu": True})))
    assert (reply.refusal, reply.device, devices.device().type) == (None, "Tesla P100-PCIE-16GB", "cuda")
    assert moved == ["cuda"]


@pytest.mark.parametrize(
    ("error", "spoiled"),
    [(RuntimeError("CUDA error: device-side assert triggered"), True), (torch.OutOfMemoryError("full"), False)],
)
def test_only_an_error_that_sticks_spoils_the_process(machine, monkeypatch, error, spoiled):
    machine()
    assert not devices.is_spoiled()
    monkeypatch.setattr(devices, "_run_kernel", raising(error))
    assert devices.is_spoiled() == spoiled


def test_a_laptops_worker_with_a_spoiled_context_is_replaced_before_its_next_fit(tmp_path):
    class Asserting(Digits):
        def train_data(self, client):
            from tests.support.plugins.odd_tasks import spoil_cuda

            return spoil_cuda() if client.index else super().train_data(client)

    async def scenario():
        options = RunOptions(tmp_path, tmp_path, pickled_task=cloudpickle.dumps(Asserting()), on_traceback=print)
        bad = COUNT.model_copy(update={"client": COUNT.client.model_copy(update={"index": 1})})
        async with worker_pool(options, 1) as pool:
            return await pool.invoke("a", False, lambda: bad), await pool.invoke("b", False, lambda: COUNT)

    first, second = asyncio.run(scenario())
    assert first.refusal == "fatal" and "device-side assert" in first.message
    assert (second.refusal, second.cold, second.result.samples) == (None, True, 718)


def test_a_function_whose_user_has_no_name_delivers_a_cuda_error_and_then_ends(tmp_path):
    (port,), token = free_ports(1), "0123456789abcdef"
    nameless = "import os; os.getuid = lambda: 1_987_654; from apodotiko_tools.cli import main; main()"
    environment = {k: v for k, v in os.environ.items() if k not in ("USER", "LOGNAME", "LNAME", "USERNAME", "HOME")}
    environment |= {"APODOTIKO_TOKEN": token, "APODOTIKO_OWN_DATA": "true"}
    command = [sys.executable, "-c", nameless, "client", "serve", "--host", "127.0.0.1", "--port", str(port)]
    body = COUNT.model_copy(update={"task": "troubled", "config": {"trouble": {"all": "cuda"}}}).model_dump_json()
    with subprocess.Popen(command, env=environment) as process:
        try:
            until(lambda: succeeds(lambda: urllib.request.urlopen(f"http://127.0.0.1:{port}/healthz").close()), "it")
            url, headers = f"http://127.0.0.1:{port}/invocations/a", {"Authorization": f"Bearer {token}"}
            with urllib.request.urlopen(urllib.request.Request(url, body.encode(), headers, method="PUT")) as answer:
                assert "device-side assert triggered for apodotiko" in json.load(answer)["message"]
            assert process.wait(20) == os.EX_TEMPFAIL
        finally:
            process.kill()
