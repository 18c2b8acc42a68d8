"""The token and the certificate of a function's pods, which live in a Secret beside them."""

import secrets
import ssl
from collections.abc import Awaitable, Callable, Collection
from dataclasses import dataclass, field
from functools import cached_property

from apodotiko.gateway.certificates import new_certificate, pinned_context
from apodotiko_operator.cluster import manifests
from apodotiko_operator.cluster.workloads import Workload
from apodotiko_operator.kube import SECRETS, Key, Kube

TOKEN_KEY, PEM_KEY, _CA_KEY = "token", "tls.pem", "ca.crt"


@dataclass(frozen=True)
class Keys:
    values: dict[str, str] = field(repr=False)

    @property
    def token(self) -> str:
        return self.values[TOKEN_KEY]

    @cached_property
    def tls(self) -> ssl.SSLContext:
        """The authority has signed nothing else, so it vouches for these pods at whatever address."""
        context = pinned_context(self.values[_CA_KEY])
        context.check_hostname = False
        return context


def _new_values() -> dict[str, str]:
    made = new_certificate("https://function.invalid")
    return {
        TOKEN_KEY: secrets.token_urlsafe(32),
        PEM_KEY: (made.chain + made.key).strip(),
        _CA_KEY: str(made.ca).strip(),
    }


class Credentials:
    def __init__(self, kube: Kube) -> None:
        self._kube = kube
        self._known: dict[Key, Keys] = {}

    def known(self, workload: Workload) -> Keys | None:
        return self._known.get((workload.namespace, workload.secret_name))

    async def read(self, workload: Workload, on_new: Callable[[], Awaitable[None]]) -> Keys:
        """Makes the Secret if it is missing or not whole. `on_new` removes the pods that have other keys."""
        key, known = (workload.namespace, workload.secret_name), self.known(workload)
        values = await self._kube.secret(*key)
        if values is None or not all(map(values.get, (TOKEN_KEY, PEM_KEY, _CA_KEY))):
            exists, values = values is not None, known.values if known else _new_values()
            if known is None:
                await on_new()
            if exists:
                await self._kube.request("PATCH", SECRETS.path(*key), {"stringData": values}, "merge-patch+json")
            elif await self._kube.create(SECRETS, manifests.secret(workload, values)) is None:
                values = await self._kube.secret(*key) or values
        self._known[key] = known if known and known.values == values else Keys(values)
        return self._known[key]

    def keep_only(self, secrets: Collection[Key]) -> None:
        self._known = {key: it for key, it in self._known.items() if key in secrets}
