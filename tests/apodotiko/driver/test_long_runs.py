"""Nothing grows with the number of rounds."""

import gc
import json

import pytest

from apodotiko.store import layout
from tests.support.schedules import Schedule


@pytest.mark.timeout(3600)
def test_memory_checkpoint_status_and_stored_weights_stay_flat(campaign):
    rounds = 2000 if campaign else 200
    schedule, samples = (
        Schedule(1, calm=True, clients=8, strategy={"name": "apodotiko"}, stop={"maxRounds": rounds}),
        {},
    )

    def sample():
        objects, round = schedule.cluster.objects, schedule.status.get("round", 0)
        early = rounds // 10 <= round < rounds // 4
        if early or rounds - rounds // 4 <= round < rounds:
            peaks = samples.setdefault(early, {})
            sizes = {"checkpoint": len(objects[layout.CHECKPOINT]), "status": len(json.dumps(schedule.status))}
            sizes["weights"] = sum(key.endswith(".safetensors") for key in objects)
            if round % 10 == 0:
                gc.collect()
                sizes["live objects"] = len(gc.get_objects()) - baseline
            peaks |= {name: max(size, peaks.get(name, 0)) for name, size in sizes.items()}

    Schedule(2, calm=True).run()
    gc.collect()
    baseline = len(gc.get_objects())
    schedule.run(sample, seconds=100_000)
    print(samples)
    assert samples[True].keys() == {"checkpoint", "status", "weights", "live objects"}
    assert all(samples[False][name] <= 1.3 * early for name, early in samples[True].items())
