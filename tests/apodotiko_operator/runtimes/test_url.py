"""A site behind a URL that says no."""

import asyncio

import pytest

from apodotiko.actions.action import Reply
from tests.support.answers import result_of
from tests.support.resources import flclient
from tests.support.tenants import in_virtual_time, started

UNAPPROVED, SPENT = "awaits approval of the study 12ab", "policy.privacy.totalEpsilon: the budget is spent"
NAMES = ("east", "north", "west")


def with_sites(declines, surveys):
    """`declines` says what each site answers for now. With `surveys`, the task asks for them."""
    tenant = started(allowedHosts=[f"{name}.test" for name in NAMES])
    cluster, usual = tenant.cluster, tenant.cluster.call

    async def call(method, host, name, request, waits):
        site, action = host, request and request.get("action")
        if surveys and action and action["name"] == "initialize" and not request["links"]["reads"]:
            return 200, Reply(result=result_of("initialize", needs="surveys")).model_dump_json().encode()
        if site not in NAMES:
            return await usual(method, host, name, request, waits)
        if method != "PUT":
            return 405, b""
        await asyncio.sleep(0.1 if site in declines else 1)
        reply = Reply(refusal="declined", message=declines[site]) if site in declines else _done(cluster, request)
        return 200, reply.model_dump_json().encode()

    cluster.call = call
    cluster.create("secrets", {"metadata": {"name": "token"}, "stringData": {"token": "0123456789abcdef"}})
    for name in NAMES:
        cluster.create("flclients", flclient(name, url=f"https://{name}.test", tokenSecretName="token"))
    tenant.apply(clients=0, clientSelector={})
    return tenant


def _done(cluster, request):
    cluster.objects.update(dict.fromkeys(request["links"]["writes"].values(), b"{}"))
    return Reply(result=result_of(request["action"]["name"], samples=5, trained_samples=5, duration_seconds=1))


@pytest.mark.parametrize("surveys", [True, False])
@in_virtual_time
async def test_a_study_waits_in_sight_for_each_approval_and_again_after_one_is_revoked(surveys):
    tenant = with_sites(declines := dict.fromkeys(("east", "west"), UNAPPROVED), surveys)
    assert await tenant.stalls("AwaitingApproval")
    await asyncio.sleep(900)
    assert tenant.stall()["message"] == f"yet to approve the study: east, west; east: {UNAPPROVED}"
    assert (tenant.shown()["awaitingApproval"], tenant.shown()["round"]) == (["east", "west"], 0)
    assert (tenant.state().model is None) == surveys
    status = tenant.get("west", "flclients")["status"]
    assert (status["phase"], status["message"]) == ("Waiting", UNAPPROVED)

    del declines["east"]
    await tenant.until(lambda: tenant.shown()["awaitingApproval"] == ["west"], seconds=15)
    del declines["west"]
    await tenant.until(lambda: "awaitingApproval" not in tenant.shown(), seconds=15)
    await tenant.rounds()
    assert "SurveyMissed" not in tenant.warnings()

    declines["north"] = UNAPPROVED
    assert "yet to approve the study: north;" in await tenant.stalls("AwaitingApproval")
    rounds = tenant.shown()["round"]
    await asyncio.sleep(300)
    assert tenant.shown()["round"] == rounds


@in_virtual_time
async def test_a_site_whose_budget_is_spent_is_named_in_status():
    tenant = with_sites({"west": SPENT}, surveys=False)
    await tenant.until(lambda: tenant.shown().get("declinedBy") == [{"name": "west", "message": SPENT}], seconds=60)
    await tenant.until(lambda: tenant.get("west", "flclients")["status"]["message"] == SPENT, seconds=15)


@in_virtual_time
async def test_a_survey_that_is_declined_for_good_stalls_at_once_with_the_cause_and_the_cure():
    tenant = with_sites({"west": SPENT}, surveys=True)
    await tenant.until(lambda: tenant.shown().get("declinedBy"), seconds=15)
    assert f"west: {SPENT}; to go on, change the training" in tenant.stall()["message"]
