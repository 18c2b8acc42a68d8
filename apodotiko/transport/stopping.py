"""Ends a pod's process as soon as it is told to, since the pod keeps its room on the node until then.

Nothing is lost by that: every object is written once and whole, and unanswered work is asked for again.
"""

import ctypes
import signal


def exit_at_once_on_sigterm() -> None:
    """With the status 15, the signal's number.

    The kernel's default does not apply to a container's first process. A handler in Python would wait for the
    interpreter's lock, which loading torch or a task's C code can hold for seconds. So the handler is C's `_exit`.
    """
    libc = ctypes.CDLL(None)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # Python forgets its own handler, and never puts it back.
    libc.signal(signal.SIGTERM, libc._exit)
