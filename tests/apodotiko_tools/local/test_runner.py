"""`apodotiko run`, as a user meets it."""

import json
import os
import resource
import signal
import subprocess
from contextlib import contextmanager

import psutil
import pytest
from safetensors.torch import load_file

from apodotiko.driver.formats import read_checkpoint
from apodotiko.engine.records import DropRecord, InvocationRecord
from apodotiko.store.folder import FolderStore
from apodotiko.tasks.benchmarks.digits import Digits
from apodotiko_tools.local.workspace import read_identity, store_of
from tests.support.command import apodotiko, saved, train
from tests.support.processes import BIN, ROOT, free_ports, until
from tests.support.promise import assert_promise_kept
from tests.support.resources import training


def accuracy_of(path):
    model, (images, labels) = Digits().model(), Digits().test_data(None).tensors
    model.load_state_dict(load_file(path))
    return (model(images).argmax(dim=1) == labels).double().mean().item()


def rounds_in(out):
    stored = read_checkpoint(FolderStore(out / "store"))
    return stored[0].state.rounds if stored else 0


@contextmanager
def running(file, out, on_interrupt=signal.SIG_DFL):
    command = [BIN / "apodotiko", "run", file, "--out", out, "--workers", "1"]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        process_group=0,
        preexec_fn=lambda: signal.signal(signal.SIGINT, on_interrupt),
    ) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.usefixtures("warm_starts")
def test_the_demo_reaches_its_target_and_its_record_replays(tmp_path):
    done = apodotiko("run", ROOT / "examples" / "digits.yaml", "--out", tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["phase"], summary["stopReason"]) == ("Succeeded", "TargetReached")
    assert accuracy_of(tmp_path / "model.safetensors") == pytest.approx(summary["metrics"]["accuracy"])
    assert summary["metrics"]["accuracy"] >= 0.95
    assert summary["cost"] > 0 and summary["invocations"] > summary["rounds"] > 1
    assert str(tmp_path / "model.safetensors") in done.stdout and "accuracy" in done.stderr
    state, _ = assert_promise_kept(FolderStore(tmp_path / "store"))
    sizes = [client.samples for client in state.clients.values()]
    assert max(sizes) > 3 * min(sizes)

    assert (
        json.loads(apodotiko("run", ROOT / "examples" / "digits.yaml", "--out", tmp_path, "-o", "json").stdout)
        == summary
    )
    fitted = json.loads(apodotiko("profile", tmp_path, "-o", "json").stdout)
    assert [(it["name"], it["usdPerSecond"]) for it in fitted["classes"]] == [("cpu-1", 0.000029)]


def test_ctrl_c_and_kill_leave_no_process_and_the_same_command_resumes(tmp_path):
    slow = training(task="troubled", config={"stepSeconds": 0.002}, stop={"maxRounds": 100_000})
    file, out = saved(tmp_path, slow), tmp_path / "out"
    for stop in (signal.SIGINT, signal.SIGKILL):
        before = rounds_in(out)
        with running(file, out) as process:
            until(lambda before=before: rounds_in(out) >= before + 2, "two rounds")
            assert "another run is using" in apodotiko("run", file, "--out", out, code=2).stderr
            workers = psutil.Process(process.pid).children()
            os.killpg(process.pid, stop)
            errors = process.communicate()[1]
        assert workers
        until(
            lambda workers=workers: all(not it.is_running() or it.status() == "zombie" for it in workers),
            "workers to end",
            20,
        )
        assert process.returncode == (130 if stop == signal.SIGINT else -stop) and "Traceback" not in errors
    assert f"resuming after round {before}" in errors

    other = saved(tmp_path, slow | {"spec": slow["spec"] | {"seed": 5}}, name="other.yaml")
    assert "different training: spec.seed has changed" in apodotiko("run", other, "--out", out, code=2).stderr
    assert "different training" in apodotiko("simulate", file, "--out", out, code=2).stderr
    slow["spec"]["stop"] = {"maxRounds": rounds_in(out) + 2}
    assert train("run", tmp_path, slow)["rounds"] == slow["spec"]["stop"]["maxRounds"]
    assert_promise_kept(FolderStore(out / "store"))


def test_a_background_job_that_ignores_ctrl_c_can_be_terminated(tmp_path):
    with running(saved(tmp_path, training(stop={"maxRounds": 100_000})), tmp_path / "out", signal.SIG_IGN) as process:
        assert process.stderr.readline().startswith("training t")
        process.terminate()
        assert process.wait(60) == -signal.SIGTERM


def test_bad_clients_are_named_and_the_rest_go_on(tmp_path):
    troubles = {"trouble": {"0": "unreadable", "1": "nan", "2": "die"}}
    resource = training(clients=4, task="troubled", config=troubles, strategy={"name": "fedavg"}, stop={"maxRounds": 1})
    resource["spec"]["requireEveryClient"] = False
    assert train("run", tmp_path, resource)["metrics"]["accuracy"] > 0.7
    _, records = assert_promise_kept(FolderStore(tmp_path / "out" / "store"))
    said = {it.client: it.message for it in records if isinstance(it, InvocationRecord | DropRecord) and it.message}
    assert said["t-c-0"] == "the scanner's export has no column 'age'"
    assert said["t-c-1"].endswith("holds NaN or infinity")
    assert said["t-c-2"].startswith("its worker process ended with code 9")


@pytest.mark.usefixtures("warm_starts")
def test_a_missing_gpu_gives_one_warning_and_s3_can_be_the_store(tmp_path, s3_endpoint, aws_keys, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    store = {"url": "s3://models/laptop", "endpoint": s3_endpoint}
    file = saved(tmp_path, training(template={"resources": {"gpu": {"fraction": 0.4}}}, store=store))
    assert apodotiko("run", file, "--out", tmp_path / "out", "--workers", 1).stderr.count("GPU") == 1
    state, _ = assert_promise_kept(store_of(tmp_path / "out", read_identity(tmp_path / "out")))
    assert accuracy_of(tmp_path / "out" / "model.safetensors") == pytest.approx(state.best.metrics["accuracy"])

    crawl = {"initialModel": str(tmp_path / "out" / "model.safetensors"), "localTraining": {"learningRate": 1e-9}}
    assert train("run", tmp_path, training(**crawl), out="second")["metrics"] == pytest.approx(
        state.best.metrics, abs=1e-3
    )


@pytest.mark.parametrize(
    ("spec", "code", "message"),
    [
        ({"concurrencyRato": 0.3}, 2, "spec.concurrencyRato: unknown field; did you mean concurrencyRatio?"),
        ({"concurrencyRatio": 30}, 2, "30 is above 1; for 30%, write 0.3"),
        ({"task": "mnsit"}, 2, "spec.task.name: no task named 'mnsit' is installed; did you mean mnist?"),
        ({"initialModel": "absent"}, 2, "spec.initialModel: absent does not exist"),
        ({"store": {"url": "s3://models", "endpoint": f"http://127.0.0.1:{free_ports(1)[0]}"}}, 1, "cannot be reached"),
    ],
)
@pytest.mark.usefixtures("warm_starts")
def test_a_mistake_gives_one_message_at_once(tmp_path, aws_keys, spec, code, message):
    (line,) = apodotiko(
        "run", saved(tmp_path, training(**spec)), "--out", tmp_path / "out", code=code
    ).stderr.splitlines()
    assert message in line


@pytest.mark.usefixtures("warm_starts")
def test_a_task_that_cannot_start_fails_and_the_mended_file_takes_over(tmp_path):
    summary = train("run", tmp_path, training(config={"partition": "shard"}), code=1)
    assert (summary["phase"], summary["message"]) == (
        "Failed",
        "spec.task.config.partition: 'shard' is not known; did you mean shards?",
    )
    assert train("run", tmp_path, training(config={"partition": "iid"}))["phase"] == "Succeeded"


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [*a{n - 1}, *a{n - 1}, *a{n - 1}]\n" for n in range(1, 50))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("#" * 9 * 2**20, "is larger than 8 MiB"),
        ("[" * 10**6, "nest"),
        ("a0: &a0 []\n" + "".join(f"a{n}: &a{n} [*a{n - 1}]\n" for n in range(1, 500)), "is nested more than 64 deep"),
        (BOMB, "more than 500000 values once aliases are expanded"),
        (f"a: &a {'x' * 10**6}\nb: [{'*a, ' * 10**5}]", "more than 500000 values once aliases are expanded"),
        (f"a: {'9' * 10**6}", "kind: is required"),
        (json.dumps(training(clients=10**12)), "is above 100000"),
        (json.dumps(training(config={"data": "x" * 2**20})), "is larger than 256 KiB"),
    ],
    ids=range(8),
)
def test_past_a_limit_the_refusal_fits_in_a_cap_on_memory_and_time(tmp_path, monkeypatch, content, message):
    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (2**29, 2**29))
        resource.setrlimit(resource.RLIMIT_CPU, (20, 20))

    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    (tmp_path / "file").write_text(content)
    assert message in apodotiko("validate", tmp_path / "file", code=2, preexec_fn=cap).stderr
