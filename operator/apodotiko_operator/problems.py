"""Why something does not get on, in words that say what to do."""

import re
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Literal

from apodotiko.errors import ApodotikoError, presentable
from apodotiko.json_type import Json
from apodotiko.resources.schema import quantity
from apodotiko_operator.kube import Kube, KubeError

Amounts = dict[str, float]
"""By resource: requests under their own name, limits under `limits.NAME`, and 1 under `pods`."""
Check = Callable[[Kube], Awaitable[tuple[bool, str]]]
"""For `apodotiko doctor`: whether it warns, and what it found. It raises if it fails."""
# By what the API server's admission plugins, and HAMi's webhook, say.
_REFUSALS = {
    "(exceeded|failed) quota": ("QuotaExceeded", "raise the ResourceQuota, or ask for less"),
    "exceeding resource quota": ("QuotaExceeded", "raise the ResourceQuota's limits for HAMi, or ask for less"),
    "usage per (Container|Pod)|limit to request ratio": ("LimitRangeViolated", "fit resources to the LimitRange"),
    "violates PodSecurity": ("PodSecurityViolated", "change the template, or the namespace's Pod Security level"),
    'serviceaccount "[^"]*" not found': ("ServiceAccountMissing", "create the service account"),
}


@dataclass(frozen=True)
class Shortage:
    """A lack of room that the end of another pod could mend."""

    namespace: str | None = None
    """Set if a namespace's quota or queue is full, and not the nodes."""
    is_of_gpus: bool = False
    is_queue: bool = False
    """Something else, such as Kueue, decides whose turn it is."""
    resource: Literal["cpu", "memory", "pods"] = field(default="cpu", compare=False)
    """What shares are measured in, unless it is of GPUs."""
    amounts: Amounts = field(default_factory=dict, compare=False)
    """What the pod asks of a node, or by how much it exceeds a quota. Empty if that is not known."""


@dataclass(frozen=True)
class Problem:
    reason: str
    message: str
    is_passing: bool = False
    """It should end with nobody's help."""
    shortage: Shortage | None = None


class BlockedError(ApodotikoError):
    """Someone has to change the cluster before this can go on."""

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.problem = Problem(reason, presentable(message))


def condition(body: Json, type: str) -> Json:
    return next((it for it in body.get("status", {}).get("conditions") or [] if it["type"] == type), {})


def refusal_problem(namespace: str, refusal: str) -> Problem | None:
    """None unless `refusal` holds the words of an admission plugin that we know."""
    for words, (reason, cure) in _REFUSALS.items():
        if re.search(words, refusal):
            return Problem(reason, presentable(f"{refusal}; {cure}"), shortage=_quota_shortage(namespace, refusal))
    return None


def problem_of_error(namespace: str, error: BlockedError | KubeError) -> Problem:
    if isinstance(error, BlockedError):
        return error.problem
    # No answer, a conflict or a busy server says nothing about the request.
    is_passing = error.status in (0, 409, 429, 503, 504)
    return refusal_problem(namespace, str(error)) or Problem("ApiRefused", presentable(str(error)), is_passing)


def _quota_shortage(namespace: str, refusal: str) -> Shortage | None:
    if "exceeding resource quota" in refusal:
        return Shortage(namespace, is_of_gpus=True)
    found = re.search(
        r'pods "[^"]*" is forbidden: exceeded quota: .*requested: (\S+), used: (\S+), limited: ([^\s]+?)\.?(?:\s|$)',
        refusal,
    )
    if not found:
        return None
    requested, used, limited = map(_quota_amounts, found.groups())
    if any(amount > limited.get(name, amount) for name, amount in requested.items()):
        return None  # It would not fit into an empty namespace.
    excess = {name: requested.get(name, 0) + used.get(name, 0) - most for name, most in limited.items()}
    is_of_gpus = all("nvidia.com/" in name for name in requested)
    return Shortage(namespace, is_of_gpus, resource=lacking_resource(" ".join(requested)), amounts=excess)


def lacking_resource(said: str) -> Literal["cpu", "memory", "pods"]:
    return "cpu" if "cpu" in said else "memory" if "memory" in said else "pods"


def _quota_amounts(said: str) -> Amounts:
    pairs = re.findall(r"([^,=]+)=(\d+(?:\.\d+)?(?:[KMGT]i|[mkMGT])?)", said)
    return {name.removeprefix("requests.").removeprefix("count/"): quantity(amount) for name, amount in pairs}
