"""What an error means for a training's status, and whether it counts as the operator's own."""

import logging
import re

from apodotiko.driver.formats import FleetTooLargeError
from apodotiko.errors import InputError, MissingObjectError, StoreError, explain
from apodotiko_operator.kube import KubeError
from apodotiko_operator.metrics import Metrics
from apodotiko_operator.problems import BlockedError, Problem, problem_of_error

_log = logging.getLogger(__name__)


def counted_problem(error: Exception, metrics: Metrics, has_own_store: bool) -> Problem:
    if kind := _operators_fault(error, has_own_store):
        metrics.errors.labels(kind).inc()
    return _problem_of(error)


def _problem_of(error: Exception) -> Problem:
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


def _operators_fault(error: Exception, has_own_store: bool) -> str | None:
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
