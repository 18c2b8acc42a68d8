"""What an error means for a training's status, and whether it counts as the operator's own."""

import asyncio
import logging
import re
from collections.abc import Awaitable, Callable

from apodotiko.driver.formats import FleetTooLargeError
from apodotiko.errors import InputError, MissingObjectError, StoreError, explain
from apodotiko_operator.cluster.view import await_news
from apodotiko_operator.kube import KubeError
from apodotiko_operator.problems import BlockedError, Problem, problem_of_error

_log = logging.getLogger(__name__)
RETRY_SECONDS = 5


def problem_of(error: Exception) -> Problem:
    if isinstance(error, BlockedError):
        return error.problem
    if isinstance(error, StoreError):
        return Problem(error.reason, explain(error))
    if isinstance(error, KubeError):
        return Problem("ApiRefused", explain(error), problem_of_error("", error).is_passing)
    if isinstance(error, FleetTooLargeError):
        cure = "the platform team can raise maxClientsPerNamespace, or start from its model with spec.initialModel"
        return Problem("RunTooLarge", f"{error}; {cure}")
    if isinstance(error, InputError):
        return Problem("InvalidInput", explain(error))
    _log.error("unexpected error", exc_info=error)
    return Problem("InternalError", explain(error))


def operators_fault(error: Exception, has_own_store: bool) -> str | None:
    """The error's kind in `operator_errors_total`. None for what a tenant causes, and has to mend."""
    if isinstance(error, BlockedError | InputError | MissingObjectError):
        return None
    if isinstance(error, StoreError):
        return None if has_own_store else "store"
    if isinstance(error, KubeError):
        # A quota, an admission policy and a namespace that is being deleted also answer 403, but in other words.
        lacks_right = error.status == 403 and re.search(r'User "[^"]*" cannot ', str(error))
        return "api" if lacks_right or error.status in (0, 401, 429) or error.status >= 500 else None
    return "other"


async def run_on_change(
    changed: asyncio.Event,
    work: Callable[[], Awaitable[None]],
    on_error: Callable[[Exception], None],
    pause_seconds: float,
    repeats: Callable[[], bool] = lambda: False,
) -> None:
    """Does `work` after every change. Without one, it does so again only after an error, or while it `repeats`."""
    while True:
        changed.clear()
        is_settled = False
        try:
            await work()
            is_settled = not repeats()
        except Exception as error:
            on_error(error)
        await asyncio.sleep(pause_seconds)
        await (changed.wait() if is_settled else await_news(changed, RETRY_SECONDS))
