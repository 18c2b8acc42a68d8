"""What of a task's text reaches status, and where the rest goes."""

import asyncio
from types import SimpleNamespace

import pytest

from apodotiko.actions.action import Reply, Request
from apodotiko.driver.calls import reply_of
from apodotiko.errors import InputError, StoreError
from apodotiko.resources.problems import validated
from apodotiko.resources.training import FederatedTraining
from apodotiko.transport.function import Execution
from apodotiko_client.agent.intake import newest_destination
from apodotiko_client.causes import FailureError, failure_of
from apodotiko_operator.cluster.manifests import MANAGED
from apodotiko_operator.dispatch.task_log import TaskLog, read_entries
from apodotiko_operator.inspection.trainings import see_training
from apodotiko_operator.kube import Kube, KubeError
from tests.support.answers import result_of
from tests.support.resources import training

CELL = "line 7: Jane Doe"


class Cluster(Kube):
    def __init__(self):
        self.stored, self.writes, self.is_away = None, 0, False
        self.restart()

    def restart(self):
        body = training() | {"metadata": {"name": "t", "namespace": "ns", "uid": "u"}}
        self.log = TaskLog(self, validated(FederatedTraining, body))

    async def request(self, method, path, body=None, patch="", **query):
        await asyncio.sleep(0)
        if self.is_away or (self.stored is None and method != "POST"):
            raise KubeError(0 if self.is_away else 404, "no")
        if method != "GET":
            self.stored, self.writes = (self.stored or {}) | body, self.writes + 1
        return self.stored

    async def screened(self, reply, client="c", action="fit"):
        invocation = SimpleNamespace(action=action, client=client)
        return await reply_of(self.log.screened(reply.model_dump_json().encode(), invocation, "pod"))

    def shown(self, reply, **options):
        return asyncio.run(self.screened(reply, **options))

    def texts(self):
        return [it.text for it in asyncio.run(read_entries(self, "ns", "t", "u"))]


def raised(error):
    with pytest.raises(type(error)) as caught:
        raise error
    return failure_of(caught.value)


@pytest.mark.parametrize(
    "reply",
    [
        raised(ValueError(CELL)),
        raised(InputError(CELL)),
        raised(FailureError("input", CELL)),
        *(Reply(refusal=refusal, message=CELL) for refusal in ("error", "fatal", "store", "empty", "declined")),
    ],
)
def test_text_that_is_not_declared_public_goes_only_to_the_log(reply):
    shown = (cluster := Cluster()).shown(reply)
    assert "Jane" not in shown.model_dump_json()
    assert shown.refusal == reply.refusal
    assert "apodotiko status t" in shown.message
    assert cluster.texts()[0].endswith(CELL)


def own_complaint():
    with pytest.raises(InputError) as caught:
        newest_destination(Execution(Request(action={"name": "publish"}, run_id="r", task="digits")), "out")
    return failure_of(caught.value)


@pytest.mark.parametrize(
    "reply",
    [
        raised(FailureError("options", "no task named 'mnsit' is installed; did you mean mnist?")),
        raised(FailureError("noDriver")),
        raised(StoreError("the store answered 403")),
        own_complaint(),
        Reply(refusal="empty", message="it has no training samples"),
    ],
)
def test_text_that_cannot_quote_data_stays(reply):
    assert (cluster := Cluster()).shown(reply).message == reply.message
    assert cluster.writes == 0


def test_warnings_are_withheld_and_written_once():
    cluster, reply = Cluster(), Reply(result=result_of("fit", samples=3), warnings=[CELL, "another"])
    for _ in range(3):
        shown = cluster.shown(reply)
    assert shown == Reply(
        result=result_of("fit", samples=3), warnings=["the task gave 2 warnings; read more with: apodotiko status t"]
    )
    assert (cluster.texts(), cluster.writes) == ([CELL, "another"], 1)


def test_a_crowd_that_fails_costs_few_writes_and_keeps_the_first_warnings():
    cluster = Cluster()
    cluster.shown(Reply(warnings=[CELL]), action="initialize")
    cluster.restart()

    async def crowd():
        await asyncio.gather(
            *(cluster.screened(Reply(refusal="error", message=f"{it}"), f"c{it}") for it in range(200))
        )

    asyncio.run(crowd())
    assert cluster.texts() == [CELL, *map(str, range(190, 200))]
    assert cluster.writes <= 3


def test_text_is_withheld_while_the_api_server_is_away_and_written_later():
    cluster = Cluster()
    cluster.is_away = True
    assert "Jane" not in cluster.shown(Reply(refusal="error", message=CELL)).message
    cluster.is_away = False
    cluster.shown(Reply(refusal="error", message="later"))
    assert cluster.texts() == [CELL, "later"]


def test_the_log_has_the_label_that_keeps_it_out_of_backups():
    (cluster := Cluster()).shown(Reply(warnings=[CELL]))
    assert cluster.stored["metadata"]["labels"] == MANAGED


def test_a_restored_training_does_not_point_to_text_that_is_gone():
    message = Cluster().shown(Reply(refusal="error", message=CELL)).message
    status = {"phase": "Failed", "storeUrl": "s3://b/ns/t/old/", "lastFailure": message}
    status["conditions"] = [{"message": message}]

    class Restored(Cluster):
        async def get(self, kind, namespace, name):
            metadata = {"name": "t", "namespace": "ns", "uid": "new"}
            return {"metadata": metadata, "status": status} if name == "t" else None

    shown = asyncio.run(see_training(Restored(), "ns", "t")).status
    assert "apodotiko status" not in str(shown)
    assert "is not kept" in shown["lastFailure"]
