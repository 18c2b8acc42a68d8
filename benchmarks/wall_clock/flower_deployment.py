"""Prints the median round of a SuperLink with ten SuperNodes. Run it through `peers.isolated`."""

import os
import subprocess
import sys
from pathlib import Path

from tests.support.processes import succeeds, until

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    os.environ["ROUND_SECONDS"] = str(result := folder / "seconds")
    (folder / "flwr").mkdir(exist_ok=True)
    (folder / "flwr" / "config.toml").write_text(
        '[superlink]\ndefault = "here"\n[superlink.here]\naddress = "127.0.0.1:8000"\ninsecure = true\n'
    )
    subprocess.Popen(["flower-superlink", "--insecure", "--disable-runtime-dependency-installation"], stdout=sys.stderr)
    until(
        lambda: succeeds(lambda: subprocess.run(["flwr", "list"], capture_output=True, check=True)),
        "the SuperLink",
        every=1,
    )
    for number in range(10):
        subprocess.Popen(
            ["flower-supernode", "--insecure", "--superlink=127.0.0.1:8000", f"--port={9100 + number}"],
            stdout=sys.stderr,
        )
    subprocess.run(["flwr", "run", Path(__file__).with_name("flower_app")], check=True)
    print(until(lambda: result.exists() and result.read_text(), "four rounds", 300, every=1))
