"""What a site sends for an exact model, and when it declines to."""

from dataclasses import asdict

import pytest
import safetensors.numpy

from apodotiko.secure import masked as wire
from apodotiko.secure.helper.unmasking import Helper
from apodotiko.secure.helper.vault import Vault
from apodotiko.tasks.table.split import agreed_split
from tests.support.exact import first_step_file
from tests.support.hostile import AGREEMENT, MARKER, ROWS, site, site_command

pytestmark = pytest.mark.usefixtures("near_trainers")
AGREED = AGREEMENT | {"persons": [], "identifiers": [], "split": agreed_split(AGREEMENT["features"], 0)}
AGREED |= {"model": {"positive": 1, "shares": [0.7, 0.3], "rows": ROWS}}
ALGORITHMS = {"logistic": "regression", "trees": "boosted-trees"}


def fields(store, model):
    config = {"target": "outcome", "model": model}
    store.objects["/models/model"] = first_step_file(config, AGREED)
    return {"config": config, "algorithm": ALGORITHMS[model]}


def masks(folder):
    return asdict(wire.Terms(Helper(Vault(folder / "helper"), dict).public_key, 3, 100, 8.0))


def test_the_sums_wait_for_an_approval_whose_text_names_them(tmp_path, store):
    with site(tmp_path, store) as agent:
        assert store.ask(agent, privacy=None, **fields(store, "logistic")).message.startswith("awaits approval")
        text = " ".join(site_command(tmp_path / "site", "requests").split())
        assert "exact, sums over the rows of the products of each two columns" in text and "updates, exact" not in text
        assert not store.uploads and store.ask_approved(agent, **fields(store, "logistic")).refusal is None
    assert safetensors.numpy.load(store.uploads[0][1])["counts"].tolist() == [ROWS, ROWS, ROWS, 0, 0]
    assert MARKER.encode() not in store.all_that_left()


@pytest.mark.parametrize("model", ALGORITHMS)
def test_a_rare_outcome_is_summed_only_under_a_mask(tmp_path, store, model):
    with site(tmp_path, store, leastCount=20) as agent:
        reply = store.ask_approved(agent, **fields(store, model))
        assert "policy.leastCount: fewer than 20 of" in reply.message and reply.refusal and not store.uploads
        assert store.ask_approved(agent, masking=masks(tmp_path), **fields(store, model)).refusal is None
    assert len(store.uploads) == 1 and not (tmp_path / "site" / "errors.log").exists()


def test_a_mask_lifts_no_rule_if_each_site_has_a_term_of_its_own(tmp_path, store):
    masking, config = masks(tmp_path), {"target": "outcome", "model": "logistic", "siteEffects": True}
    store.objects["/models/model"] = first_step_file(config, AGREED | {"sites": ["north", "south"]})
    with site(tmp_path, store, leastCount=20) as agent:
        store.ask_approved(agent, masking=masking, config=config, algorithm="regression")
    assert "leave spec.task.config.siteEffects out" in (tmp_path / "site" / "errors.log").read_text()
