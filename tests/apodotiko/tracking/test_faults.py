"""A tracker that misbehaves. tests/system/test_mlflow.py has the real one."""

import asyncio
import json
import re
import threading

import pytest

from apodotiko.engine.records import EvaluationRecord
from apodotiko.engine.state import State
from apodotiko.errors import InputError
from apodotiko.resources.loader import load_plan
from apodotiko.resources.training import TrainingSpec
from apodotiko.tracking import contents, server
from apodotiko.tracking.server import Server, TrackerError, authorization_from, served_folder
from apodotiko_tools.local import tracking
from apodotiko_tools.local.options import RunOptions
from tests.support.command import saved
from tests.support.resources import training
from tests.support.servers import http_server


@pytest.mark.parametrize(
    ("status", "body", "said"),
    [
        (401, b"", "answered 401; check MLFLOW_TRACKING_TOKEN"),
        (403, b"Invalid Host header", "--allowed-hosts"),
        (307, b"", "a redirect, which is not followed"),
        (200, b"<html>Sign in</html>", "does not answer as MLflow does"),
        (404, b"[]", "answered 404, but not as MLflow does"),
        (400, json.dumps({"message": "no user has s3cret"}).encode(), "answered 400: no user has REDACTED"),
    ],
)
def test_a_refusal_says_what_to_do_and_shows_no_credential(status, body, said):
    with (
        http_server(lambda *_: (status, {"Location": "/elsewhere"}, body)) as odd,
        pytest.raises(TrackerError, match=said),
    ):
        asyncio.run(Server(odd.url, "Bearer s3cret").post("runs/search"))
    assert len(odd.seen) == 1


def test_a_silent_tracker_holds_up_nothing_and_is_given_up_at_the_end(tmp_path, monkeypatch):
    monkeypatch.setattr(tracking, "_PAUSE_SECONDS", 0.01)
    monkeypatch.setattr(server, "_CALL_SECONDS", 0.3)
    said, is_over = [], threading.Event()

    async def run(silent):
        plan = load_plan(saved(tmp_path, training(mlflow={"url": silent.url})))
        options = RunOptions(tmp_path / "out", tmp_path, say=said.append)
        async with tracking.tracked_workspace(plan, options, "run") as workspace:
            workspace.journal.commit()
            while not silent.seen:
                await asyncio.sleep(0.01)
            said.append("this goes on while the tracker is asked")

    with http_server(lambda *_: is_over.wait() and None) as silent:
        asyncio.run(run(silent))
        is_over.set()
    assert said[0] == "this goes on while the tracker is asked"
    assert said[-1].endswith("does not answer; the same command sends the rest later")


def test_credentials_are_mlflows_own_variables_and_half_of_a_pair_is_refused():
    user, password, token = (f"MLFLOW_TRACKING_{name}" for name in ("USERNAME", "PASSWORD", "TOKEN"))
    assert authorization_from({}) is None
    assert authorization_from({token: "abc\n"}) == "Bearer abc"
    assert authorization_from({user: "ann", password: "open sesame"}) == "Basic YW5uOm9wZW4gc2VzYW1l"
    for values in ({user: "ann"}, {token: "two words"}):
        with pytest.raises(InputError, match="MLFLOW_TRACKING_"):
            authorization_from(values)


def test_parameters_hold_no_secret_and_every_name_is_one_that_mlflow_takes():
    template = {"env": [{"name": "KEY", "value": "s3cret"}]}
    spec = {"initialModel": "https://a.example/m?X-Amz-Signature=s3cret", "evaluation": {"template": template}}
    resource = training(template=template, config={"layers": [1, 2], "a": {"b?/../": "c"}}, **spec)
    parameters = contents.parameters(State(TrainingSpec.model_validate(resource["spec"])))
    assert "s3cret" not in json.dumps(parameters)
    assert {"task.config.layers": "[1, 2]", "task.config.a.b_/_./_": "c"}.items() <= parameters.items()
    points = contents.points(EvaluationRecord(3, 1.0, 0.0, {"recall@5": 0.5}))
    assert (points[0].key, points[0].step) == ("recall_5", 3)
    assert all(re.fullmatch(r"[-\w./ ]+", name) for name in parameters)


def test_the_model_goes_only_to_the_server_itself():
    assert served_folder("mlflow-artifacts://other.example/1/a/artifacts") == "1/a/artifacts"
    assert served_folder("https://other.example/api/2.0/mlflow-artifacts/artifacts/1/a") == "1/a"
    assert served_folder("s3://bucket/1/a/artifacts") is None
