import asyncio
import json

import aiohttp
import pytest

from apodotiko import __version__
from apodotiko.driver.calls import Caller, CallError, Endpoint, reply_of
from apodotiko.errors import InputError
from apodotiko.secure.masked import Unmasking
from apodotiko.transport.versions import MESSAGE_VERSION, check_message_version
from tests.support.servers import http_server


@pytest.mark.parametrize(
    ("found", "said"),
    [(2, "upgrade the coordinator"), (MESSAGE_VERSION + 1, "upgrade Apodotiko"), (None, "no known format version")],
)
def test_a_message_of_any_other_version_is_refused(found, said):
    with pytest.raises(InputError, match=said):
        check_message_version(found, "the request")


@pytest.mark.parametrize(
    ("what", "step"),
    [("the request", "rebuild the client's image on"), ("the fold's plan", "use the aggregator's image of")],
)
def test_the_refusal_of_an_older_function_names_what_to_upgrade(what, step):
    refusal = {"message": f"{what} has format version 3, and this release knows 1; upgrade Apodotiko"}

    async def ask(url):
        async with aiohttp.ClientSession() as session:
            await Caller(session).ask(Endpoint(url, "token"), "a", {})

    with (
        http_server(lambda *_: (400, {}, json.dumps(refusal).encode())) as server,
        pytest.raises(CallError, match=f"{step} Apodotiko {__version__}"),
    ):
        asyncio.run(ask(server.url))


def test_the_helpers_messages_keep_their_version():
    assert Unmasking.format_version == 1


def test_an_older_client_is_waited_for_and_not_blamed():
    refusal = {"message": "the request has format version 3, and this release knows 1; upgrade Apodotiko"}

    async def ask(url):
        async with aiohttp.ClientSession() as session:
            return await reply_of(Caller(session).ask(Endpoint(url, "token"), "a", {}))

    with http_server(lambda *_: (400, {}, json.dumps(refusal).encode())) as server:
        assert asyncio.run(ask(server.url)).refusal == "unreachable"
