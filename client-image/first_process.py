"""Makes a container's first process stoppable from its start. Python loads this at start-up, in the client image only.

The kernel drops a signal that such a process does not handle yet, and its pod would then wait to be killed.
"""

import os

if os.getpid() == 1:
    from apodotiko.transport.stopping import exit_at_once_on_sigterm

    exit_at_once_on_sigterm()
