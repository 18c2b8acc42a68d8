"""A site keeps its local layers and its task's state at home."""

import safetensors.torch
import torch

from apodotiko_client.site.agent import open_agent
from tests.support.hostile import MARKER, coordinator, site_folder
from tests.support.plugins.odd_tasks import Secretive


def test_local_layers_state_and_prints_stay_at_the_site_whatever_the_links_say(tmp_path):
    first = Secretive().model().state_dict()
    rules = {"tasks": [{"name": "secretive", "anyOptions": True}], "privacy": {"leastNoise": 0}}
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
            reply = store.ask(agent, task="secretive", config={"note": note}, privacy=None, **fields)
            assert not reply.refusal, reply.message
            (file,) = folder.glob(f"states/*/{state_to}.safetensors")
            assert note.encode() in file.read_bytes()
            return safetensors.torch.load_file(file)["1.num_batches_tracked"]

        with open_agent(folder) as agent:
            # The second fit's answer was lost, so the third goes on from the first.
            assert [fit(agent, *ids) for ids in ((None, 1), (1, 2), (1, 3), (3, 4), (4, 5))] == [1, 2, 2, 3, 4]
            assert len(list(folder.glob("states/*/*"))) == 3
            assert fit(agent, 5, 6, note="other options") == torch.tensor(1)
        assert all(safetensors.torch.load(body).keys() == {"0.weight", "0.bias"} for _, body in store.uploads)
        assert len(store.uploads) == 6 and MARKER.encode() not in store.all_that_left()
        assert "/models/state" not in str(store.seen)
