"""Where the chart is installed, and whether its operator runs. The chart lets every user read both."""

import asyncio
from datetime import UTC, datetime

from pydantic import ValidationError

from apodotiko.errors import ApodotikoError
from apodotiko.resources.schema import GROUP, Schema
from apodotiko_operator.kube import LEASES, Kind, Kube, KubeError
from apodotiko_operator.settings import PlatformStore

_CLUSTER_ROLES = Kind("rbac.authorization.k8s.io/v1", "clusterroles")
_LOOKS_AT_THE_LEASE = 6
"""A second apart. The leader renews it every two seconds, and a follower takes a free one as quickly."""


class Installation(Schema):
    namespace: str
    name: str
    store: PlatformStore
    store_secret_name: str
    has_trial_store: bool

    def proxy_path(self, service: str) -> str:
        """`service` follows the release's name, and ends with a port's."""
        return f"/api/v1/namespaces/{self.namespace}/services/{self.name}{service}/proxy"


class NoOperatorError(ApodotikoError):
    def __init__(self, why: str) -> None:
        super().__init__(f"no operator is running: {why}")


async def find_installation(kube: Kube) -> Installation:
    try:
        role = await kube.request("GET", _CLUSTER_ROLES.path(None, "apodotiko-installation"))
        return Installation.model_validate_json(role["metadata"]["annotations"][f"{GROUP}/installation"])
    except KubeError as error:
        if error.status == 404:
            raise NoOperatorError("the Helm chart of this release is not installed; install it") from None
        if error.status != 403:
            raise
        # The right to read it comes and goes with the chart.
        why = "the Helm chart of this release is not installed, or its value userGroups leaves you out"
        raise ApodotikoError(f"no operator can be found: {why}; ask the platform team") from None
    except (KeyError, ValidationError):
        raise ApodotikoError("the Helm chart is from another release than this command; use the same one") from None


async def require_leader(kube: Kube, installation: Installation) -> None:
    """A Lease that looks old is watched for a while, since this machine's clock may differ from the operator's."""
    renewals = set[str | None]()
    for look in range(_LOOKS_AT_THE_LEASE):
        await asyncio.sleep(min(look, 1))
        lease = (await kube.get(LEASES, installation.namespace, installation.name) or {}).get("spec", {})
        renewals.add(renewed := lease.get("renewTime"))
        if renewed and lease.get("holderIdentity"):
            age = datetime.now(UTC) - datetime.fromisoformat(renewed)
            if len(renewals) > 1 or abs(age.total_seconds()) < lease["leaseDurationSeconds"]:
                return
    since = f"none has led since {renewed[:19]}Z" if renewed else "none has led yet"
    where = f"{installation.namespace}/{installation.name}"
    raise NoOperatorError(f"{since}, so no training moves; the platform team must look at the Deployment {where}")
