"""What a training may reach: hosts that the platform team allows, and its own part of a store.

The operator signs URLs with the platform's keys, on behalf of anyone who may create a training. These checks are what
keeps such a user from reading another namespace's models, or from pointing the operator at any host.
"""

import asyncio
import re
from collections.abc import Callable
from dataclasses import dataclass
from urllib.parse import urlsplit

from apodotiko.driver.formats import read_checkpoint
from apodotiko.resources.training import FederatedTraining, StoreSpec
from apodotiko.store.initial_model import InitialUrls, initial_at, initial_in
from apodotiko.store.interface import Store
from apodotiko.store.s3 import S3Access, S3Store, split_url
from apodotiko.transport import shards
from apodotiko_operator.kube import Kube
from apodotiko_operator.problems import BlockedError
from apodotiko_operator.settings import Settings

OpenStore = Callable[[str, S3Access], Store]
_SESSION_TOKEN = "AWS_SESSION_TOKEN"
_PLAIN_URL = re.compile(
    r"https?://([-a-z0-9.]+|\[[0-9a-f:]+\])(?::(\d{1,5}))?(?:[/?][!-~]*)?", re.IGNORECASE | re.ASCII
)
_PLAIN_KEY = re.compile(r"s3://[-a-z0-9.]+(/[-\w][-\w.]*)+", re.ASCII)


def require_allowed(url: str, field: str, allowed_hosts: list[str]) -> None:
    """An entry is `host`, `host:port` or `*.domain`. Without a port it allows the scheme's own."""
    # Anything fancier than a plain URL could mean different hosts to different parsers.
    plain = _PLAIN_URL.fullmatch(url)
    if not plain:
        raise BlockedError("HostNotAllowed", f"{field}: is not a plain http(s) URL")
    host, usual = plain[1].lower(), 443 if urlsplit(url).scheme == "https" else 80
    port = int(plain[2] or usual)
    spellings = [f"{host}:{port}"] + [host] * (port == usual)
    for entry in map(str.lower, allowed_hosts):
        if any(it.endswith(entry[1:]) if entry.startswith("*.") else it == entry for it in spellings):
            return
    message = f"{field}: the host {spellings[-1]} is not allowed; the platform team can add it to allowedHosts"
    raise BlockedError("HostNotAllowed", message)


def require_helper(training: FederatedTraining, settings: Settings) -> None:
    if not (secure := training.spec.secure_aggregation):
        return
    if secure.helper is None:
        why = "a helper of the operator's own would protect nothing"
        raise BlockedError("NoHelper", f"spec.secureAggregation.helper: is required on a cluster, since {why}")
    require_allowed(secure.helper.url, "spec.secureAggregation.helper.url", settings.allowed_hosts)


@dataclass(frozen=True)
class Storage:
    store: Store
    initial_model_urls: Callable[[], InitialUrls]


async def store_root(own: StoreSpec | None, namespace: str, settings: Settings, kube: Kube) -> tuple[str, S3Access]:
    """Of a training's own store, or else of the platform's."""
    if own:
        return own.url.rstrip("/"), await _own_access(own, namespace, settings, kube)
    if settings.store.url:
        return settings.store.url.rstrip("/"), settings.store.access()
    raise BlockedError(
        "NoStore", "the platform has no store; set store.url or store.trial.enabled in the chart, or spec.store"
    )


async def open_storage(
    training: FederatedTraining, run: str, settings: Settings, kube: Kube, open_store: OpenStore = S3Store
) -> Storage:
    """`run` is the folder within the namespace's own, as NAME/UID."""
    namespace = training.metadata.namespace or ""
    root, access = await store_root(training.spec.store, namespace, settings, kube)
    readable = f"s3://{split_url(root)[0]}/" if training.spec.store else f"{root}/{namespace}/"
    store = open_store(f"{root}/{namespace}/{run}", access)
    start = training.spec.initial_model
    if start is None or start.startswith("https://"):
        if start:
            require_allowed(start, "spec.initialModel", settings.allowed_hosts)
        urls = initial_at(start)
        return Storage(store, lambda: urls)
    if not start.startswith(readable) or not _PLAIN_KEY.fullmatch(start):
        raise BlockedError("ModelNotAllowed", f"spec.initialModel: must be an https URL, or an object under {readable}")
    folder, _, key = start.rpartition("/")
    if shards.is_index(key) and await asyncio.to_thread(_has_first_model, store, settings):
        return Storage(store, InitialUrls)  # The index is read here, and may be long gone.
    return Storage(store, await asyncio.to_thread(initial_in, open_store(folder, access), key))


def _has_first_model(store: Store, settings: Settings) -> bool:
    stored = read_checkpoint(store, settings.max_clients_per_namespace)
    return bool(stored and stored[0].state.model)


async def _own_access(spec: StoreSpec, namespace: str, settings: Settings, kube: Kube) -> S3Access:
    endpoint = spec.endpoint or f"https://s3.{spec.region}.amazonaws.com"
    known = settings.allowed_hosts + [
        urlsplit(it).netloc for it in (settings.store.endpoint, settings.store.public_endpoint) if it
    ]
    require_allowed(endpoint, "spec.store.endpoint", known)
    if spec.public_endpoint:
        require_allowed(spec.public_endpoint, "spec.store.publicEndpoint", known)
    if spec.secret_name is None:
        raise BlockedError("SecretMissing", "spec.store.secretName: is required on a cluster")
    values = await required_secret(
        kube, namespace, spec.secret_name, "spec.store.secretName", "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"
    )
    keys = values["AWS_ACCESS_KEY_ID"], values["AWS_SECRET_ACCESS_KEY"]
    lifetime, token = settings.store.url_lifetime_seconds, values.get(_SESSION_TOKEN)
    return S3Access(endpoint, spec.public_endpoint, spec.region, *keys, values.get("ca.crt"), lifetime, token)


async def required_secret(kube: Kube, namespace: str, name: str, field: str, *keys: str) -> dict[str, str]:
    values = await kube.secret(namespace, name)
    if values is None:
        raise BlockedError("SecretMissing", f"{field}: the namespace {namespace} has no Secret {name}")
    for key in (*keys, *values.keys() & {_SESSION_TOKEN}):
        # Anything else would end up in an HTTP library's error, and so in a log.
        if not re.fullmatch("[!-~]+", values.get(key, "")):
            raise BlockedError("SecretMissing", f"{field}: the Secret {name} needs the key {key}, as one word of ASCII")
    return values
