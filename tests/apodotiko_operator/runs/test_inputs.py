"""A model's figures from before an edit of the clients' code or data are not kept beside those from after it."""

import pytest

from tests.support import model_cluster
from tests.support.tenants import in_virtual_time, started

NEW_IMAGE = {"image": "registry.example/task:2"}
NEW_DATA = {"volumes": [{"name": "data", "persistentVolumeClaim": {"claimName": "corrected"}}]}


def pools(template):
    return [{"name": "c", "count": 3, "template": template}]


@pytest.fixture
def accuracy(monkeypatch):
    """What the clients report of any model, as a list of one that a test can change."""
    figure, result_of = [0.9], model_cluster.result_of
    monkeypatch.setattr(
        model_cluster, "result_of", lambda action, **it: result_of(action, **it | {"metrics": {"accuracy": figure[0]}})
    )
    return figure


@pytest.mark.parametrize("template", [NEW_IMAGE, NEW_DATA])
@pytest.mark.parametrize("when", ["running", "away", "ended"])
@in_virtual_time
async def test_the_published_figure_is_from_after_the_edit(when, template, accuracy):
    tenant = started()
    tenant.apply(stop={"maxRounds": 3 if when == "ended" else 100})
    await (tenant.phase("Succeeded") if when == "ended" else tenant.rounds(more=3))
    if when == "away":
        await tenant.stop()
    accuracy[0], last = 0.5, tenant.shown()["round"] + 4
    tenant.patch(clientPools=pools(template), stop={"maxRounds": last})
    if when == "away":
        tenant.start()
    await tenant.until(lambda: (tenant.shown()["phase"], tenant.shown()["round"]) == ("Succeeded", last))
    assert tenant.shown()["metrics"] == {"accuracy": 0.5}


@in_virtual_time
async def test_other_hardware_cancels_no_fit():
    tenant = started(fit_seconds=100)
    tenant.apply()
    await tenant.until(lambda: tenant.shown().get("trainingClients") == 3)
    fits = tenant.state().fits.keys()
    tenant.patch(clientPools=pools({"resources": {"memory": "1Gi"}}))
    await tenant.until(lambda: tenant.shown()["observedGeneration"] == 2)
    assert tenant.state().fits.keys() == fits
