"""The gateway and the dialler, over real TLS on loopback."""

import asyncio
import hashlib
import json
import stat
from contextlib import suppress
from dataclasses import replace
from types import SimpleNamespace
from unittest import mock

import aiohttp
import pytest

from apodotiko import __version__
from apodotiko.actions.action import Links, Reply
from apodotiko.actions.objects import Sizes
from apodotiko.actions.site_rules import DeclinedError
from apodotiko.driver.journal import Journal
from apodotiko.engine.events import Answered, Configured
from apodotiko.engine.state import Obstacle
from apodotiko.errors import StoreError
from apodotiko.gateway import exchange, listener, protocol
from apodotiko.gateway.certificates import new_certificate
from apodotiko.gateway.dialler import GatewayAwayError, gateway_client
from apodotiko.gateway.membership import read_enrolment
from apodotiko.gateway.protocol import Poll, RefusedError
from apodotiko.resources.fleet import Member
from apodotiko.resources.training import TrainingSpec
from apodotiko.store import layout
from apodotiko.store.folder import FolderStore
from apodotiko.transport.transfer import Transfer
from apodotiko_client.site.reconsidering import reconsidering
from apodotiko_tools.local import served_store
from tests.support.answers import result_of
from tests.support.gateways import Federation, MadeUpSite, eventually, request, running
from tests.support.large_objects import MIB, SIZE, digest_of, large_file
from tests.support.links import bad_link
from tests.support.resources import training


@pytest.fixture
def play(tmp_path, monkeypatch):
    monkeypatch.setattr(exchange, "SILENCE_SECONDS", 0.3)

    def play(scene, federation=None, **options):
        async def main():
            async with asyncio.timeout(60), running(federation or Federation(tmp_path, **options)) as it:
                await scene(it)

        asyncio.run(main())

    return play


async def some_polls(federation):
    with mock.patch.object(federation.exchange, "poll", wraps=federation.exchange.poll) as poll:
        await eventually(lambda: poll.call_count >= 3)


def test_an_invitation_works_once_and_the_coordinator_keeps_no_secret(play, tmp_path):
    async def scene(it):
        invitation = it.folder.invite("a", 60)
        await it.stop()
        await it.start()
        joins = await asyncio.gather(*(it.join(invitation, f"copy-{n}") for n in range(4)), return_exceptions=True)
        refusals = [str(join) for join in joins if isinstance(join, RefusedError)]
        assert len(refusals) == 3 and all("has been used" in refusal for refusal in refusals)
        ((number, enrolment),) = [pair for pair in enumerate(joins) if not isinstance(pair[1], RefusedError)]
        assert await it.join(invitation, f"copy-{number}") == enrolment, "a join whose answer was lost can be repeated"
        kept = "".join(path.read_text() for path in (tmp_path / "gateway").iterdir())
        assert enrolment.public_key in kept and enrolment.private_key not in kept and invitation.secret not in kept
        for secret in (tmp_path / f"copy-{number}" / "enrolment.json", tmp_path / "gateway" / "gateway.json"):
            assert stat.S_IMODE(secret.stat().st_mode) == 0o600

    play(scene)


def test_an_invitation_that_is_old_replaced_or_for_another_site_is_refused(play, tmp_path):
    async def scene(it):
        working = await it.enrolled("a")
        with pytest.raises(RefusedError, match="expired at"):
            await it.join(it.folder.invite("a", -1))
        assert read_enrolment(tmp_path / "a") == working and it.folder.find("a").public_key == working.public_key
        first, second = it.folder.invite("b", 60), it.folder.invite("b", 60)
        for wrong in (first, second.model_copy(update={"site": "a"}), second.model_copy(update={"site": "nobody"})):
            with pytest.raises(RefusedError, match="used, withdrawn or replaced"):
                await it.join(wrong, "b")
        await it.join(second)

    play(scene)


def test_a_site_trusts_only_the_authority_that_its_invitation_pins(play):
    async def scene(it):
        invitation = it.folder.invite("a", 60).model_copy(update={"ca": new_certificate(it.url).ca})
        with pytest.raises(GatewayAwayError, match="not from the authority that the invitation pinned"):
            await it.join(invitation)
        assert it.folder.find("a").invitation

    play(scene)


def test_a_session_needs_the_enrolled_key_and_a_fresh_challenge(play):
    async def scene(it):
        a, b = await it.enrolled("a"), await it.enrolled("b")
        async with it.http() as http:

            async def status(proof):
                return (await http.post(protocol.SESSIONS, data=proof.model_dump_json())).status

            challenge = (await (await http.post(protocol.CHALLENGES, json={})).json())["challenge"]
            as_a = b.model_copy(update={"site": "a"}).proof(challenge)
            assert await status(as_a) == await status(as_a.model_copy(update={"public_key": a.public_key})) == 403
            assert await status(a.proof("1.abc")) == 401
            assert [await status(a.proof(challenge)) for _ in range(2)] == [200, 401]

    play(scene)


def test_a_site_reads_and_answers_only_its_own_invocations(play):
    async def scene(it):
        a = await it.site("a")
        a.may_finish.clear()
        call = it.invoke("a", "run-1")
        async with gateway_client(await it.enrolled("b")) as b:
            await b.connect()
            assert (await b.poll(Poll())).invocations == (await b.poll(Poll(holding=["run-1"]))).invocations == {}
            await b.deliver("run-1", 200, Reply(result=result_of("fit", samples=666)).model_dump_json().encode())
        async with it.http() as http:
            assert (await http.put("/results/run-1?status=200", json={"samples": 666})).status == 401
            assert (await http.post(protocol.POLLS, json={})).status == 401
        a.may_finish.set()
        assert (await call).result.samples == 7

    play(scene, poll_seconds=0.1)


def test_work_outlasts_a_restart_of_the_gateway_and_is_done_once(play):
    async def scene(it):
        site = await it.site("a")
        site.may_finish.clear()
        call = it.invoke("a", "run-1")
        await eventually(lambda: site.calls)
        call.cancel()
        await it.stop()
        await it.start()
        await eventually(lambda: it.exchange.status("a").connected)
        call = it.invoke("a", "run-1", make=lambda: request(links=Links(writes={"update": "https://fresh"})))
        await eventually(lambda: site.calls[0].renewed_links == Links(writes={"update": "https://fresh"}))
        site.may_finish.set()
        assert (await call).result.samples == (await it.invoke("a", "run-1")).result.samples == 7
        assert len(site.calls) == 1 and not site.calls[0].cancelled.is_set()

    play(scene, poll_seconds=0.2)


def test_an_invocation_waits_for_a_restarted_agent_and_says_so(play):
    async def scene(it):
        site, states = await it.site("a"), []
        site.may_finish.clear()
        call = it.invoke("a", "run-1", states)
        await eventually(lambda: site.calls)
        site.task.cancel()
        site.calls[0].cancelled.set()
        await eventually(lambda: states[-1])
        assert states[0] is None and states[-1].reason == "SiteNotConnected" and not it.exchange.status("a").connected
        it.spawn(MadeUpSite(site.enrolment).dial())
        assert (await call).result.samples == 7 and states[-1] is None

    play(scene)


def test_cancelled_work_stops_and_so_does_work_that_nobody_claims(play, monkeypatch):
    async def scene(it):
        site = await it.site("a")
        site.may_finish.clear()
        call = it.invoke("a", "run-1")
        await eventually(lambda: site.calls)
        assert (await it.invoke("a", "other-1")).refusal == "busy"
        call.cancel()
        await it.exchange.cancel("a", "run-1")
        await eventually(site.calls[0].cancelled.is_set)
        call = it.invoke("a", "run-2")
        await eventually(lambda: len(site.calls) == 2)
        call.cancel()
        await some_polls(it)
        assert not site.calls[1].cancelled.is_set()
        monkeypatch.setattr(exchange, "UNCLAIMED_SECONDS", 0)
        await eventually(site.calls[1].cancelled.is_set)

    play(scene, poll_seconds=0.1)


def test_revoking_ends_the_session_and_the_work(play):
    async def scene(it):
        site = await it.site("a")
        site.may_finish.clear()
        call = it.invoke("a", "run-1")
        await eventually(lambda: site.calls)
        it.folder.revoke("a")
        assert (await call).refusal == "unreachable"
        await eventually(site.calls[0].cancelled.is_set)
        assert site.states[-1][0] == "refused" and "revoked" in site.states[-1][1]
        assert not it.exchange.status("a").connected

    play(scene)


def test_a_site_that_is_away_or_closed_holds_up_only_a_survey(play, monkeypatch):
    monkeypatch.setattr(exchange, "RETURN_SECONDS", 0)

    async def scene(it):
        invitation, states = it.folder.invite("a", 60), []
        survey = it.invoke("a", "run-1", states, lambda: request(action="survey"))
        assert "has not joined" in (await it.invoke("a", "run-2")).message
        site = MadeUpSite(await it.join(invitation))
        assert await it.invoke("a", "run-3") == Reply(refusal="unreachable", message="the site is not connected")
        site.is_open = False
        it.spawn(site.dial())
        await eventually(lambda: states[-1] and "hours" in states[-1].message)
        assert states[-1].patience_seconds == 43_200
        assert "policy.hours" in (await it.invoke("a", "run-4")).message and not site.calls
        site.is_open = True
        assert (await survey).result.samples == 7

    play(scene, poll_seconds=0.1)


def declined(message):
    return Reply(refusal="declined", message=message).model_dump_json().encode()


def test_a_survey_waits_for_a_new_policy_and_a_fit_does_not(play, monkeypatch):
    monkeypatch.setattr(exchange, "ASK_AGAIN_SECONDS", 0.1)

    async def scene(it):
        site, states = await it.site("a"), []
        site.reply = declined(str(DeclinedError("tasks", "no")))
        assert (await it.invoke("a", "run-1")).refusal == "declined"
        call = it.invoke("a", "run-2", states, lambda: request(action="survey"))
        await eventually(lambda: states and states[-1])
        assert states[-1].message.startswith("policy.tasks: no; to go on, change the training")
        assert "; the survey waits" in states[-1].message and not call.done()
        site.task.cancel()
        it.spawn(MadeUpSite(site.enrolment).dial())
        assert (await call).result.samples == 7

    play(scene)


@pytest.mark.parametrize("action", ["survey", "fit"])
def test_work_waits_for_approval_at_no_cost_to_the_site_and_then_goes_on(play, monkeypatch, tmp_path, action):
    monkeypatch.setattr(exchange, "ASK_AGAIN_SECONDS", 0.1)
    monkeypatch.setattr(exchange, "_RECHECK_SECONDS", 0.05)

    async def scene(it):
        site, states, logged = MadeUpSite(await it.enrolled("a")), [], []
        function = reconsidering(replace(site.function(), record=logged.append), tmp_path / "a")
        site.function, result, site.reply = lambda: function, site.reply, declined("awaits approval of 12ab")
        it.spawn(site.dial())
        spec = {"seed": 1}
        call = it.invoke("a", "run-1", states, lambda: request(action=action, **spec))
        await eventually(lambda: site.calls and states[-1])
        states.clear()
        await some_polls(it)
        assert set(states) == {Obstacle("AwaitingApproval", "awaits approval of 12ab")}
        assert len(site.calls) == len(logged) == 1
        spec["seed"] = 2
        await eventually(lambda: len(logged) == 2)
        assert len(site.calls) == 2, "a study that was edited is shown to the site at once"
        site.reply = result
        site.may_finish.clear()
        (tmp_path / "a" / "approvals.jsonl").write_text("approved")
        await eventually(lambda: states[-1] is None)
        site.may_finish.set()
        assert (await call).result.samples == 7

    play(scene)


def test_a_decline_that_overtakes_its_poll_is_not_taken_for_work(play, monkeypatch):
    monkeypatch.setattr(exchange, "ASK_AGAIN_SECONDS", 0.5)
    monkeypatch.setattr(exchange, "_RECHECK_SECONDS", 0.05)

    async def scene(it):
        async with gateway_client(await it.enrolled("a")) as site:
            await site.connect()
            it.invoke("a", "run-1", states := [])
            assert list((await site.poll(Poll())).invocations) == ["run-1"]
            await site.deliver("run-1", 200, declined("awaits approval"))
            states.clear()
            assert list((await site.poll(Poll(holding=["run-1"]))).invocations) == ["run-1"]
            assert {it and it.reason for it in states} == {"AwaitingApproval"}

    play(scene, poll_seconds=2)


def test_status_stands_still_while_a_site_idles_and_keeps_its_last_refusal(play, monkeypatch):
    async def scene(it):
        site = await it.site("a")
        await it.invoke("a", "run-1")
        site.reply = Reply(refusal="declined", message="policy.tasks:\n\x1bno").model_dump_json().encode()
        await it.invoke("a", "run-2")
        before = it.exchange.status("a")
        monkeypatch.setattr(exchange, "timestamp", lambda seconds: "2099-01-01T00:00:00Z")
        await some_polls(it)
        assert it.exchange.status("a") == before
        assert (before.version, before.device, before.last_refusal) == (__version__, "cpu", "policy.tasks: ?no")

    play(scene, poll_seconds=0.1)


@pytest.mark.parametrize(
    ("reply", "message"),
    [
        (b"[", "its report was rejected"),
        (b'{"result": {"action": "fit", "samples": "many"}}', "its report was rejected: result.samples"),
        (b" " * (2**20 + 1), "larger than"),
    ],
    ids=["broken", "mistyped", "huge"],
)
def test_a_bad_answer_is_the_sites_error(play, reply, message):
    async def scene(it):
        (await it.site("a")).reply = reply
        answer = await it.invoke("a", "run-1")
        assert answer.refusal == "error" and message in answer.message

    play(scene)


def test_a_request_that_cannot_be_made_is_the_drivers_error(play):
    requests = [request()]

    def unsigned():
        if requests:
            return requests.pop()
        raise StoreError("no credentials")

    async def scene(it):
        site = await it.site("a")
        with pytest.raises(StoreError, match="no credentials"):
            await it.invoke("a", "run-1", make=unsigned)
        assert (await it.invoke("a", "run-2")).result.samples == 7 and len(site.states) == 1

    play(scene)


@pytest.mark.parametrize("number", [0, 2])
def test_an_agent_of_another_protocol_is_told_both_versions(play, number):
    async def scene(it):
        async with it.http() as http:
            answer = await http.post(protocol.CHALLENGES, json={"protocol": number, "release": "9.1", "new": [1]})
            message = (await answer.json())["message"]
        assert answer.status == 426 and f"9.1 and speaks protocol {number}" in message and __version__ in message
        assert ("ask the coordinator to upgrade" in message) == (number == 2)

    play(scene)


def test_anonymous_requests_are_bounded_in_size_and_rate_and_sites_are_not(play, monkeypatch, caplog):
    monkeypatch.setattr(listener, "ADDRESS_RATE", 0)
    monkeypatch.setattr(listener, "ADDRESS_BURST", 30)

    async def scene(it):
        await it.site("a")
        await it.invoke("a", "run-0")
        async with it.http() as http:
            assert (await http.post(protocol.ENROLMENTS, data=b" " * 9000)).status == 413
            assert (await http.post(protocol.ENROLMENTS, data=b"\xff")).status == 400
            assert (await http.get("/", headers={"Long": "x" * 5000})).status == 400
            statuses = [(await http.get("/nothing")).status for _ in range(30)]
        assert statuses[0] == 404 and statuses[-1] == 429
        async with it.http() as http:
            with pytest.raises(aiohttp.ClientConnectionError):
                await http.get("/")
        async with it.http(local_addr=("127.0.0.2", 0)) as elsewhere:
            assert (await elsewhere.get("/")).status == 404
        assert {(await it.invoke("a", f"run-{n}")).result.samples for n in range(1, 50)} == {7}

    play(scene)
    assert not [record for record in caplog.records if record.exc_info]


def test_silent_connections_are_bounded_and_lock_no_site_out(play, monkeypatch):
    monkeypatch.setattr(listener, "MOST_ANONYMOUS_CONNECTIONS", 8)
    monkeypatch.setattr(listener, "ANONYMOUS_SECONDS", 3)

    async def closing(source):
        reader, writer = await asyncio.open_connection("127.0.0.1", port, local_addr=(source, 0))
        with suppress(ConnectionError):
            await reader.read()
        writer.close()

    async def scene(it):
        nonlocal port
        port = it.port
        lone = it.spawn(closing("127.0.0.3"))
        crowd = [it.spawn(closing("127.0.0.2")) for _ in range(30)]
        await eventually(lambda: sum(task.done() for task in crowd) >= 23)
        assert not lone.done() and sum(task.done() for task in crowd) == 23
        site = await it.site("a")
        await asyncio.gather(lone, *crowd)
        await closing("127.0.0.4")  # It is younger than the site's, whose time as a stranger is therefore up too.
        assert (await it.invoke("a", "run-1")).result.samples == 7 and len(site.states) == 1

    port = 0
    play(scene)


def test_a_folder_stores_urls_grant_one_verb_on_one_object_once(play, tmp_path, monkeypatch):
    federation, store, served = Federation(tmp_path), FolderStore(tmp_path / "store"), SimpleNamespace()
    spec = TrainingSpec.model_validate(training()["spec"])
    journal = Journal(store, "run", "t", spec)
    journal.step(0, Configured(spec, [Member("a")]))
    (awaited,) = map(layout.model, journal.state.other_invocations)
    store.write("models/9.safetensors", b"weights")
    store.write(layout.CHECKPOINT, b"private")

    def routes(gateway):
        served.store = served_store.ServedStore(
            tmp_path / "store", tmp_path / "up", journal, federation.folder, gateway
        )
        return served.store.routes

    def links(out=awaited):
        own = Links(
            reads={"model": store.read_url("models/9.safetensors"), "frozen": "https://s3/x"},
            writes={"update": store.create_url(out)},
        )
        return served.store.for_site("a", request(links=own)).links

    async def scene(it):
        await it.enrolled("a")
        await it.enrolled("b")
        transfer, given = Transfer(it.folder.certificate.ca), links()
        assert given.reads["frozen"] == "https://s3/x" and "file:" not in json.dumps(given.model_dump())

        async def status(method, url):
            async with it.http() as http:
                return (await http.request(method, url.removeprefix(it.url), data=b"x" * (method == "PUT"))).status

        def upload(content):
            return asyncio.to_thread(transfer.create, lambda: given.writes["update"], lambda file: file.write(content))

        assert await asyncio.to_thread(transfer.read, given.reads["model"], 99) == b"weights"
        assert [await upload(b"1" * 3_000_000), await upload(b"2")] == [True, False]
        assert store.read(awaited)[0] == b"1" * 3_000_000
        assert await status("PUT", links("updates/5.safetensors").writes["update"]) == 410
        assert await status("PUT", given.reads["model"]) == await status("GET", given.writes["update"]) == 403
        for old, new in (("models/9.safetensors", layout.CHECKPOINT), ("site=a", "site=b"), ("expires=", "expires=9")):
            assert await status("GET", given.reads["model"].replace(old, new)) == 403
        await it.stop()
        await it.start()
        assert await status("GET", given.reads["model"]) == 200
        monkeypatch.setattr(served_store, "URL_LIFETIME_SECONDS", -1)
        assert await status("GET", links().reads["model"]) == 403
        it.folder.revoke("a")
        assert await status("GET", given.reads["model"]) == 403
        assert store.keys("updates") == [] and not any((tmp_path / "up").iterdir())

    federation.routes = routes
    play(scene, federation)


def test_a_site_sends_a_large_update_to_a_laptop_in_parts_over_a_bad_link(play, tmp_path, caplog):
    federation, served = Federation(tmp_path), SimpleNamespace()
    store, spec = FolderStore(tmp_path / "store"), TrainingSpec.model_validate(training()["spec"])
    journal = Journal(store, "run", "t", spec)
    journal.step(0, Configured(spec, [Member("a")]))
    journal.step(0, Answered(1, result_of("initialize", sizes=Sizes(model=SIZE))))
    (awaited,) = map(layout.update, journal.state.fits)

    def routes(gateway):
        folders = tmp_path / "store", tmp_path / "up"
        served.store = served_store.ServedStore(*folders, journal, federation.folder, gateway)
        return served.store.routes

    def move(ca, links, through):
        transfer, model = Transfer(ca), links.reads["model"].replace(*through)
        out = replace(links.writes["update"], stem=links.writes["update"].stem.replace(*through))
        assert [transfer.create(out, large_file(seed)) for seed in (0, 1)] == [True, False]
        with transfer.fetched(model) as path:
            assert hashlib.sha256(path.read_bytes()).digest() == digest_of(large_file(0), tmp_path)

    async def scene(it):
        await it.enrolled("a")
        own = Links(reads={"model": store.read_url(awaited)}, writes={"update": store.create_url(awaited)})
        links = served.store.for_site("a", request(links=own)).links
        with bad_link(it.url, drop_bytes=30 * MIB) as link:
            ports = (f":{url.rpartition(':')[2]}/" for url in (it.url, link.url))
            await asyncio.to_thread(move, it.folder.certificate.ca, links, tuple(ports))
        assert link.drops >= 4 and link.up < SIZE + 7 * 8 * MIB
        assert not [path for path in (tmp_path / "up").rglob("*") if path.is_file()]
        for _ in range(10):  # A download in ranges hangs up on its first connection.
            await asyncio.to_thread(Transfer(it.folder.certificate.ca).read, links.reads["model"], 2 * SIZE)
        assert not [record.exc_info for record in caplog.records if record.exc_info]

    federation.routes = routes
    play(scene, federation)
