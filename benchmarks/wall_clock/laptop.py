"""The 150-client example, unchanged, for its first rounds."""

import subprocess
import time
from contextlib import suppress

import psutil

from apodotiko.driver.formats import read_checkpoint
from apodotiko.store.folder import FolderStore
from tests.support.processes import BIN, ROOT

ROUNDS = 30


def measure(folder, data_dir):
    command = [BIN / "apodotiko", "run", ROOT / "examples" / "mnist-150.yaml", "--out", folder, "--data-dir", data_dir]
    # Three workers are the most that any machine gets by default.
    process, peak = psutil.Popen([*command, "--workers", "3"], stdout=subprocess.DEVNULL), 0
    store = FolderStore(folder / "store")
    while not (stored := read_checkpoint(store)) or stored[0].state.rounds < ROUNDS:
        assert process.poll() is None
        with suppress(psutil.Error):
            peak = max(peak, sum(it.memory_info().rss for it in (process, *process.children(recursive=True))))
        time.sleep(0.5)
    process.terminate()
    process.wait()
    yield "Peak GiB of all processes, 150 clients on three workers", peak / 2**30, 4, f"over {ROUNDS} rounds"
