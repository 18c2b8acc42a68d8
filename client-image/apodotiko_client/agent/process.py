"""What a process that runs tasks does first."""

import gc
import getpass
import os
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def complete_account() -> None:
    """Gives a name and a home to a numeric user that /etc/passwd lacks. Torch and users' tasks fail without them."""
    try:
        getpass.getuser()
    except (KeyError, OSError):
        os.environ["USER"] = "apodotiko"
    try:
        has_home = Path.home() != Path("/")  # What a container runtime gives a user that it does not know.
    except RuntimeError:
        has_home = False
    if not has_home:
        os.environ["HOME"] = tempfile.gettempdir()


@contextmanager
def lasting_imports() -> Iterator[None]:
    """Spares the garbage collector a search of all that torch's import makes, during the import and ever after."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def exit_with_parent() -> None:
    """The parent holds this process's input open for as long as it lives."""

    def wait() -> None:
        # Not through sys.stdin, whose lock a forked child of the task would inherit.
        while os.read(0, 4096):
            pass
        os._exit(0)

    threading.Thread(target=wait, daemon=True).start()
