"""Asks the accountant in a process of its own, whose scipy would double the memory of an idle agent."""

import subprocess
import sys
from collections.abc import Callable
from functools import cache

_PROGRAM = "import sys; from {0.__module__} import {0.__name__} as f; print(f(*map(float, sys.argv[1:])))"


@cache
def accounted(function: Callable[[float, float], float], amount: float, delta: float) -> float:
    """It takes a second, so it is for what follows from the policy alone, and never from a request."""
    return float(
        subprocess.check_output([sys.executable, "-P", "-c", _PROGRAM.format(function), str(amount), str(delta)])
    )
