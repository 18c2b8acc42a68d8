"""`apodotiko client serve --own-data`, as a training's own pods run it: quick to start, and quick to stop."""

import os
import signal
from pathlib import Path

from apodotiko_client.agent.process import lasting_imports
from apodotiko_client.hardware.container import thread_count


def serve_own_data(data_dir: Path, host: str, port: int, certificate: Path | None, key: Path | None) -> None:
    """The port opens last, so a pod that is ready can take work."""
    # Each library would start a thread for every core of the node, and their spinning would use up the pod's share.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(name, str(thread_count()))
    with lasting_imports():
        from apodotiko.transport.listening import listen, tls_of
        from apodotiko_client.agent.function import ClientFunction

    client = ClientFunction(data_dir)

    def tidy_and_exit(*_: object) -> None:
        client.remove_files()
        os._exit(signal.SIGTERM)

    if os.getpid() != 1:  # Outside a container, temporary files outlast the process.
        signal.signal(signal.SIGTERM, tidy_and_exit)
    listen(client.function(), host, port, tls_of(certificate, key))
