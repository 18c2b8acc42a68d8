"""The 150-client example, unchanged, to its target."""

import json
import subprocess
import time
from contextlib import suppress

import psutil

from tests.support.processes import BIN, ROOT


def measure(folder, data_dir):
    command = [BIN / "apodotiko", "run", ROOT / "examples" / "mnist-150.yaml", "--out", folder, "--data-dir", data_dir]
    # Three workers are the most that any machine gets by default.
    process, peak = psutil.Popen([*command, "--workers", "3"], stdout=subprocess.DEVNULL), 0
    while process.poll() is None:
        with suppress(psutil.Error):
            peak = max(peak, sum(it.memory_info().rss for it in (process, *process.children(recursive=True))))
        time.sleep(0.5)
    summary = json.loads((folder / "summary.json").read_text())
    detail = f"accuracy {summary['metrics']['accuracy']:.4f} after {summary['rounds']} rounds"
    yield "Peak GiB of all processes, 150 clients on three workers", peak / 2**30, 4, detail
