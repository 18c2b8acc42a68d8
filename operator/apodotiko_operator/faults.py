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
    """`operator_errors_total` leaves out what a tenant causes, and has to mend."""
    if isinstance(error, BlockedError):
        return error.problem
    if isinstance(error, FleetTooLargeError):
        cure = "the platform team can raise maxClientsPerNamespace, or start from its model with spec.initialModel"
        return Problem("RunTooLarge", f"{error}; {cure}")
    if isinstance(error, InputError):
        return Problem("InvalidInput", explain(error))
    if isinstance(error, StoreError):
        if not has_own_store and not isinstance(error, MissingObjectError):
            metrics.errors.labels("store").inc()
        return Problem(error.reason, explain(error))
    if isinstance(error, KubeError):
        # A quota, an admission policy and a namespace that is being deleted also answer 403, but in other words.
        lacks_right = error.status == 403 and re.search(r'User "[^"]*" cannot ', str(error))
        if lacks_right or error.status in (0, 401, 429) or error.status >= 500:
            metrics.errors.labels("api").inc()
        return Problem("ApiRefused", explain(error), problem_of_error("", error).is_passing)
    metrics.errors.labels("other").inc()
    _log.error("unexpected error", exc_info=error)
    return Problem("InternalError", explain(error))
