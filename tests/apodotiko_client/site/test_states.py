"""A site keeps its local layers and its task's state at home."""

import pytest
import safetensors.torch
import torch

from apodotiko.actions.action import Placement, Request
from apodotiko.actions.fit import Fit
from apodotiko.actions.site_rules import DeclinedError
from apodotiko_client.job import Job
from apodotiko_client.model.client_state import state_file
from apodotiko_client.site import states
from apodotiko_client.site.agent import open_agent
from tests.support.hostile import MARKER, coordinator, site_folder
from tests.support.plugins.odd_tasks import Secretive


def test_local_layers_state_and_prints_stay_at_the_site_whatever_the_links_say(tmp_path, near_trainers):
    first = Secretive().model().state_dict()
    rules = {"tasks": [{"name": "secretive"}]}
    with coordinator() as store:
        for name, prefix in (("model", "0."), ("frozen", "1.")):
            part = {key: tensor for key, tensor in first.items() if key.startswith(prefix)}
            store.objects[f"/models/{name}"] = safetensors.torch.save(part)
        reads = {name: f"{store.url}/models/{name}" for name in ("frozen", "state")}
        folder = site_folder(tmp_path, store, **rules)

        def fit(agent, state_from, state_to, note=MARKER):
            """Gives the steps that its state has seen."""
            fields = {
                "state_from": state_from,
                "state_to": state_to,
                "reads": reads,
                "writes": {"state": reads["state"]},
            }
            reply = store.ask_approved(agent, task="secretive", config={"note": note}, **fields)
            assert not reply.refusal, reply.message
            (file,) = folder.glob(f"states/*/{state_to}.safetensors")
            assert note.encode() in file.read_bytes()
            return safetensors.torch.load_file(file)["1.num_batches_tracked"]

        with open_agent(folder) as agent:
            # The second fit's answer was lost, so the third goes on from the first.
            assert [fit(agent, *ids) for ids in ((None, 1), (1, 2), (1, 3), (3, 4), (4, 5))] == [1, 2, 2, 3, 4]
            assert len(list(folder.glob("states/*/*"))) == 3
            other = store.ask_approved(agent, task="secretive", config={"note": "other"}, state_from=5, state_to=6)
            assert other.refusal == "lostState"
            assert str(folder) not in other.message
            assert fit(agent, None, 6, note="other options") == torch.tensor(1)
        assert all(safetensors.torch.load(body).keys() == {"0.weight", "0.bias"} for _, body in store.uploads)
        assert len(store.uploads) == 6 and MARKER.encode() not in store.all_that_left()
        assert "/models/state" not in str(store.seen)


def test_a_full_site_declines_a_new_training_and_deletes_no_state(tmp_path, monkeypatch):
    def job(run, state_from=None):
        client = Placement(name="c", index=0, count=1)
        return Job.of(
            Request(action=Fit(state_to=1), run_id=run, task="t", client=client, state_from=state_from), tmp_path
        )

    monkeypatch.setattr(states, "_MOST_TRAININGS", 2)
    kept = states.States(tmp_path)
    for run in "ab":
        kept.keep(job(run), state_file({}, {"run": run}))
    with pytest.raises(DeclinedError, match="must remove some from states/"):
        kept.earlier(job("c"))
    assert kept.earlier(job("a", state_from=1)).is_file()
