"""Opens a training's own part of a store.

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
from apodotiko.store.s3 import S3Access, split_url
from apodotiko.transport import shards
from apodotiko_operator.access import require_allowed, required_secret
from apodotiko_operator.context import Context
from apodotiko_operator.kube import Kube
from apodotiko_operator.problems import BlockedError
from apodotiko_operator.settings import Settings

_PLAIN_KEY = re.compile(r"s3://[-a-z0-9.]+(/[-\w][-\w.]*)+", re.ASCII)


@dataclass(frozen=True)
class Storage:
    store: Store
    initial_model_urls: Callable[[], InitialUrls]


async def open_folder(context: Context, own: StoreSpec | None, namespace: str, folder: str) -> Store:
    root, access = await _root(own, namespace, context.settings, context.kube)
    return context.open_store(f"{root}/{folder}", access)


async def _root(own: StoreSpec | None, namespace: str, settings: Settings, kube: Kube) -> tuple[str, S3Access]:
    """Of a training's own store, or else of the platform's."""
    if own:
        return own.url.rstrip("/"), await _own_access(own, namespace, settings, kube)
    if settings.store.url:
        return settings.store.url.rstrip("/"), settings.store.access()
    raise BlockedError(
        "NoStore", "the platform has no store; set store.url or store.trial.enabled in the chart, or spec.store"
    )


async def open_storage(context: Context, training: FederatedTraining, run: str) -> Storage:
    """`run` is the folder within the namespace's own, as NAME/UID."""
    namespace, settings = training.metadata.namespace or "", context.settings
    root, access = await _root(training.spec.store, namespace, settings, context.kube)
    readable = f"s3://{split_url(root)[0]}/" if training.spec.store else f"{root}/{namespace}/"
    store = context.open_store(f"{root}/{namespace}/{run}", access)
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
    return Storage(store, await asyncio.to_thread(initial_in, context.open_store(folder, access), key))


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
    lifetime, token = settings.store.url_lifetime_seconds, values.get("AWS_SESSION_TOKEN")
    return S3Access(endpoint, spec.public_endpoint, spec.region, *keys, values.get("ca.crt"), lifetime, token)
