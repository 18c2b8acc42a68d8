"""The long poll, from both sides."""

import asyncio
import json
import time
from contextlib import asynccontextmanager

import aiohttp
import pytest
from aiohttp.test_utils import TestClient, TestServer
from hypothesis import given, settings
from hypothesis import strategies as st

from apodotiko.actions.action import Request
from apodotiko.driver.calls import Caller, Endpoint
from apodotiko.errors import InputError
from apodotiko.transport import function as invocations
from apodotiko.transport import server as server_module
from apodotiko.transport.function import Function
from apodotiko.transport.server import FunctionServer
from apodotiko_client.agent.function import ClientFunction
from tests.support.servers import http_server

TOKEN = "0123456789abcdef"
FIT = {"format_version": 3, "lane": "fit"}


@asynccontextmanager
async def serving(function):
    app = FunctionServer(function, TOKEN).application()
    async with TestClient(TestServer(app), headers={"Authorization": f"Bearer {TOKEN}"}) as client:
        yield client


def slow(runs, seconds=0.3):
    def run(call):
        runs.append(call)
        cancelled, rate = call.cancelled.wait(seconds), call.request.get("rate")
        return json.dumps({"cancelled": cancelled, "url": call.renewed_links, "rate": rate}).encode()

    return Function(dict, lambda request: request["lane"], run, 1000, lambda request: request.get("url"))


def in_a_loop(test):
    return lambda: asyncio.run(test())


@in_a_loop
async def test_asking_again_reattaches_with_fresh_urls_but_no_other_change_and_others_hear_busy():
    async with serving(slow(runs := [], 1)) as client:
        assert (await client.put("/invocations/a?waitSeconds=0", json=FIT | {"url": "old", "rate": 1})).status == 202
        assert (await client.put("/invocations/b", json=FIT)).status == 409
        assert (await client.put("/invocations/c?waitSeconds=0", json=FIT | {"lane": "other"})).status == 202
        for _ in range(2):
            answer = await client.put("/invocations/a", json=FIT | {"url": "new", "rate": 2})
            assert await answer.json() == {"cancelled": False, "url": "new", "rate": 1}
        assert len(runs) == 2


@in_a_loop
async def test_cancelling_frees_the_function():
    async with serving(slow(runs := [], 600)) as client:
        for name in "ab":
            assert (await client.put(f"/invocations/{name}?waitSeconds=0.01", json=FIT)).status == 202
            assert (await client.delete(f"/invocations/{name}")).status == 204
        assert [json.loads(call.result)["cancelled"] for call in runs] == [True, True]


def test_work_that_will_not_stop_fails_the_health_check(monkeypatch):
    monkeypatch.setattr(invocations, "_CANCEL_SECONDS", 0.01)

    async def scenario():
        async with serving(Function(dict, str, lambda call: time.sleep(1), 1000)) as client:
            await client.put("/invocations/a?waitSeconds=0", json=FIT)
            return [
                (await it).status
                for it in (client.get("/healthz"), client.delete("/invocations/a"), client.get("/healthz"))
            ]

    assert asyncio.run(scenario()) == [200, 202, 503]


def test_a_call_without_the_token_is_refused_after_a_constant_time_comparison(monkeypatch):
    compare, compared = server_module.hmac.compare_digest, []
    monkeypatch.setattr(server_module.hmac, "compare_digest", lambda *pair: compared.append(pair) or compare(*pair))

    async def scenario():
        async with serving(slow(runs)) as client:
            offers = ("", "Bearer ", f"Bearer {TOKEN}0", TOKEN, "Bearer é")
            calls = [(method, {"Authorization": it}) for it in offers for method in ("PUT", "DELETE")]
            return [
                (await client.request(method, "/invocations/a", json=FIT, headers=it)).status for method, it in calls
            ]

    runs = []
    assert (asyncio.run(scenario()), runs, len(compared)) == ([401] * 10, [], 10)
    with pytest.raises(InputError, match="APODOTIKO_TOKEN"):
        FunctionServer(slow([]), "")


REQUEST = Request(
    action={"name": "count"}, run_id="r", task="digits", client={"name": "c", "index": 0, "count": 2}
).model_dump(mode="json")


@pytest.mark.parametrize(
    ("body", "status", "text"),
    [
        (json.dumps(REQUEST), 200, '"samples":718'),
        (json.dumps(REQUEST | {"task": "os:system"}), 200, "no task named 'os:system' is installed"),
        (
            json.dumps(REQUEST | {"action": {"name": "fit"}, "links": {"reads": {"model": "file:///model"}}}),
            200,
            "'file' is not allowed",
        ),
        (json.dumps(REQUEST | {"format_version": 4}), 400, "upgrade Apodotiko"),
        (json.dumps(REQUEST | {"format_version": 1}), 400, "upgrade the coordinator"),
        (json.dumps(REQUEST | {"client": {"name": "../other", "index": 0, "count": 1}}), 400, "client.name"),
        (json.dumps(REQUEST | {"action": {"name": "dance"}}), 400, "action: its name must be one of"),
        ("[" * 500_000, 400, "not a valid invocation"),
        (" " * (8 * 2**20 + 1), 413, "larger than 8388608 bytes"),
    ],
    ids=range(9),
)
def test_the_client_function_answers_bad_requests_clearly(tmp_path, body, status, text):
    async def scenario():
        async with serving(ClientFunction(tmp_path).function()) as client:
            answer = await client.put("/invocations/a", data=body)
            return answer.status, await answer.text()

    answer = asyncio.run(scenario())
    assert answer[0] == status and text in answer[1]


@settings(max_examples=200)
@given(
    st.sampled_from(sorted(REQUEST)),
    st.recursive(
        st.none() | st.floats() | st.integers() | st.text(),
        lambda it: st.lists(it) | st.dictionaries(st.text(), it),
        max_leaves=5,
    ),
)
def test_a_fuzzed_request_is_parsed_or_refused(field, junk):
    try:
        assert isinstance(ClientFunction(None).function().parse(REQUEST | {field: junk}), Request)
    except InputError as error:
        assert str(error).removeprefix("document: ").startswith(field)


FIT_REPLY = b'{"result": {"action": "fit", %s}}'


@pytest.mark.parametrize(
    ("answers", "refusal", "message"),
    [
        ([(202, {}, b""), (504, {}, b""), None, (502, {}, b""), (200, {}, b"{}")], None, ""),
        ([(409, {}, b"")], "busy", "409"),
        ([(307, {"Location": "/elsewhere"}, b"")], "error", "the function answered 307"),
        (
            [(200, {}, FIT_REPLY % b'"duration_seconds": NaN')],
            "error",
            "its report was rejected: result.duration_seconds",
        ),
        ([(200, {}, FIT_REPLY % b'"samples": 1e99')], "error", "its report was rejected: result.samples"),
        ([(200, {}, b" " * 2**21)], "error", "larger than 1048576 bytes"),
    ],
    ids=range(6),
)
def test_the_caller_reattaches_and_trusts_no_answer(answers, refusal, message):
    async def scenario(url):
        async def endpoint(doubt):
            return Endpoint(url, TOKEN)

        async with aiohttp.ClientSession() as session:
            return await Caller(session).invoke(endpoint, "a", dict)

    with http_server(lambda *_: answers[len(server.seen) - 1]) as server:
        reply = asyncio.run(scenario(server.url))
    assert reply.refusal == refusal and message in reply.message
    assert server.seen == [("PUT", "/invocations/a?waitSeconds=60")] * len(answers)
