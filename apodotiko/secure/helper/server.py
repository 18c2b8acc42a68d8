"""`apodotiko helper serve`.

A caller shows no token. Its proof is the tickets, which only the training's store holds, and an answer is of no use
without the masked updates. No route changes the roster.
"""

import asyncio
import logging
from contextlib import suppress
from pathlib import Path

from aiohttp import web

from apodotiko.errors import ApodotikoError, InputError, presentable
from apodotiko.secure.helper.roster import read_roster
from apodotiko.secure.helper.unmasking import Helper, parse_group
from apodotiko.secure.helper.vault import Vault
from apodotiko.secure.masked import UNMASKINGS, GroupRefusedError
from apodotiko.transport.listening import run_server, tls_of

_log = logging.getLogger(__name__)
_BODY_BYTES = 2 * 2**20


def open_helper(folder: Path, roster: Path) -> Helper:
    """The roster is read for every group, so that a change needs no restart."""
    read_roster(roster)
    return Helper(Vault(folder), lambda keys: read_roster(roster))


def application(helper: Helper) -> web.Application:
    async def health(request: web.Request) -> web.Response:
        return web.Response(text="ok")

    async def unmask(request: web.Request) -> web.StreamResponse:
        try:
            group = parse_group(await request.read())
        except InputError as error:
            return web.json_response({"message": str(error)}, status=400)
        try:
            blocks = await asyncio.to_thread(helper.unmask, group)
        except GroupRefusedError as error:
            _log.warning("%s", presentable(f"refused a group of the training {group.training[:128]}: {error}"))
            return web.json_response(error.to_json(), status=409)
        except ApodotikoError as error:
            _log.error("%s", error)
            return web.json_response({"message": "it cannot use its roster or its disk; see its log"}, status=503)
        response = web.StreamResponse()
        response.content_type = "application/octet-stream"
        response.content_length = sum(slot.bytes for slot in group.shape.slots)
        with suppress(ConnectionError):  # The caller may ask again.
            await response.prepare(request)
            while block := await asyncio.to_thread(next, blocks, b""):
                await response.write(block)
        return response

    app = web.Application(client_max_size=_BODY_BYTES)
    app.add_routes([web.get("/healthz", health), web.post(UNMASKINGS, unmask)])
    return app


def serve(helper: Helper, host: str, port: int, certificate: Path | None, key: Path | None) -> None:
    tls = tls_of(certificate, key)
    _log.info("the helper's public key is %s", helper.public_key)
    run_server(application(helper), host, port, tls, drains=True)
