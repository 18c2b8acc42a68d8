"""Joins the agent to a gateway: `apodotiko site join` and `apodotiko site run`."""

import asyncio
import itertools
import logging
import time
from collections.abc import Callable
from pathlib import Path

from apodotiko.errors import InputError, presentable
from apodotiko.gateway.dialler import Dialler, GatewayAwayError, enrol, gateway_client, pause_seconds
from apodotiko.gateway.enrolment import Invitation
from apodotiko.gateway.membership import Enrolment, State, abandon_joining, begin_joining, read_enrolment, reporting
from apodotiko.gateway.protocol import RefusedError, timestamp
from apodotiko.transport.function import Invocations
from apodotiko_client.site.agent import Agent, open_agent
from apodotiko_client.site.reconsidering import reconsidering
from apodotiko_client.site.stores import GatewayStore

_log = logging.getLogger(__name__)


async def join_gateway(folder: Path, invitation: Invitation, wants_new_key: bool) -> tuple[Enrolment, str | None]:
    """Also gives the reason, if the gateway is away. Then the agent enrols once it reaches it."""
    with open_agent(folder) as agent:
        enrolment = begin_joining(folder, invitation, wants_new_key)
        try:
            return await _enrolled(folder, enrolment, agent), None
        except GatewayAwayError as error:
            if invitation.expires_at > timestamp(time.time()):
                return enrolment, presentable(str(error))
            abandon_joining(folder)
            raise InputError(f"the invitation expired at {invitation.expires_at}; ask for a new one") from None


async def run_site(folder: Path) -> None:
    enrolment = read_enrolment(folder)
    store = GatewayStore(enrolment.url, enrolment.ca) if enrolment.ca else None  # A laptop always has an authority.
    with open_agent(folder, store) as agent, reporting(folder) as report:
        if enrolment.secret:
            enrolment = await _enrolled_in_the_end(folder, enrolment, agent, report)
        logged: State = "not connected"

        def on_state(state: State, message: str) -> None:
            nonlocal logged
            report(state, message)
            if state != logged:
                agent.audit.record("connection", who=f"gateway {enrolment.url}", state=state, message=message)
                logged = state

        async with gateway_client(enrolment) as client:
            invocations = Invocations(reconsidering(agent.function(), folder))
            await Dialler(client, invocations, agent.is_open, on_state).run()


async def _enrolled(folder: Path, enrolment: Enrolment, agent: Agent) -> Enrolment:
    try:
        enrolment = await enrol(folder, enrolment)
    except RefusedError as error:
        raise InputError(presentable(f"{enrolment.url} refuses: {error}")) from None
    agent.audit.record("joined", who=f"gateway {enrolment.url}", site=enrolment.site, key=enrolment.public_key)
    return enrolment


async def _enrolled_in_the_end(
    folder: Path, enrolment: Enrolment, agent: Agent, report: Callable[[State, str], None]
) -> Enrolment:
    told, failures = "", itertools.count(1)
    while True:
        try:
            return await _enrolled(folder, enrolment, agent)
        except GatewayAwayError as error:
            if (message := presentable(f"it has yet to enrol; {error}")) != told:
                _log.warning("not connected: %s", told := message)
                report("not connected", message)
        await asyncio.sleep(pause_seconds(next(failures)))
