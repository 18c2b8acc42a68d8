"""One client's change to something too large to copy must not reach the next."""

import numpy as np
import pandas as pd

from apodotiko_client.warm.snapshot import Snapshot


def test_one_changed_cell_of_a_large_array_is_noticed():
    values = np.zeros(2_000_000)
    snapshot = Snapshot([values])
    assert snapshot.restore()
    values[1] = 1
    assert not snapshot.restore()


def test_one_changed_cell_of_a_large_frame_is_noticed():
    frame = pd.DataFrame({"number": np.zeros(60_000), "text": "a", "tokens": [[1]] * 60_000})
    frame["kind"] = pd.Categorical(["a", "b"] * 30_000)
    snapshot = Snapshot([frame])
    assert snapshot.restore()
    frame.loc[1, "number"] = 1
    assert not snapshot.restore()


def test_a_change_inside_the_items_of_a_long_shared_container_is_noticed():
    losses_by_row = {row: [] for row in range(5000)}
    snapshot = Snapshot([losses_by_row], is_shared=True)
    assert snapshot.restore()
    for row in range(100, 132):
        losses_by_row[row].append(0.5)
    assert not snapshot.restore()
