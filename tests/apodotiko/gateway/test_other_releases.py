"""Release 0.1.0 on one end. Its messages are today's without `message_version`."""

import asyncio

from apodotiko import __version__
from apodotiko.gateway import server
from apodotiko.gateway.membership import Enrolment
from apodotiko.gateway.protocol import Proof, Welcome
from tests.support.gateways import Federation, MadeUpSite, eventually, request, running


def in_federation(folder, scene):
    async def main():
        async with asyncio.timeout(60), running(Federation(folder)) as it:
            await scene(it, MadeUpSite(await it.enrolled("a")))

    asyncio.run(main())


def test_an_older_agent_is_turned_away_in_plain_words_and_stays_enrolled(tmp_path, monkeypatch):
    proof = Enrolment.proof

    def old_proof(*arguments):
        return Proof(**proof(*arguments).model_dump(exclude={"message_version"}) | {"release": "0.1.0"})

    async def scene(it, site):
        monkeypatch.setattr(Enrolment, "proof", old_proof)
        dialling = it.spawn(site.dial())
        ((state, message),) = await eventually(lambda: site.states)
        assert state == "refused"
        assert f"upgrade the agent to {__version__}" in message
        status = it.exchange.status("a")
        assert (status.connected, status.version, status.last_refusal) == (False, "0.1.0", message)
        assert (await it.invoke("a", "run-1")).message == message
        dialling.cancel()
        monkeypatch.undo()
        it.spawn(site.dial())
        await eventually(lambda: it.exchange.status("a").connected)
        assert it.exchange.status("a").last_refusal is None
        assert (await it.invoke("a", "run-2")).result.samples == 7

    in_federation(tmp_path, scene)


def test_an_older_coordinator_is_named_at_the_site_and_hears_it_from_the_site(tmp_path, monkeypatch):
    monkeypatch.setattr(server, "Welcome", lambda token, **_: Welcome(token=token, release="0.1.0"))

    async def scene(it, site):
        it.spawn(site.dial())
        ((state, message),) = await eventually(lambda: site.states)
        assert state == "refused"
        assert f"upgrade the coordinator to {__version__}" in message
        reply = await it.invoke("a", "run-1", make=lambda: request(format_version=1))
        assert "upgrade the coordinator" in reply.message
        assert not site.calls

    in_federation(tmp_path, scene)
