"""What the platform team decided. The chart passes it as JSON in one variable."""

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Literal

from pydantic import Field

from apodotiko.errors import InputError, StoreError
from apodotiko.gateway.enrolment import GatewayUrl
from apodotiko.resources.client import SecretReference
from apodotiko.resources.problems import validated
from apodotiko.resources.schema import Schema
from apodotiko.store.s3 import S3Access, public_url

VARIABLE = "APODOTIKO_SETTINGS"


class PlatformStore(Schema):
    url: str = ""
    endpoint: str = ""
    public_endpoint: str = ""
    region: str = "us-east-1"
    url_lifetime_seconds: int = Field(3600, ge=5, le=604_800)
    create_bucket: bool = False
    keys_folder: str = ""
    """Where the store's Secret is mounted. Without one, the keys are the environment's or the pod's identity."""

    def access(self) -> S3Access:
        if not self.keys_folder:
            return self.access_with(os.environ)
        values = _mounted_secret(Path(self.keys_folder))
        if missing := [key for key in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY") if not values.get(key)]:
            raise StoreError(f"the Helm value store.secretName: its Secret lacks {missing[0]}; add it", "StoreDenied")
        return replace(self.access_with(values), renewed=self.access)

    def public_url(self) -> str | None:
        """None without a store, or with one whose settings are not valid, which its trainings report."""
        with suppress(StoreError):
            return public_url(self.url, self.access_with({})) if self.url else None
        return None

    def access_with(self, secret: Mapping[str, str]) -> S3Access:
        return S3Access(
            self.endpoint or None,
            self.public_endpoint or None,
            self.region,
            secret.get("AWS_ACCESS_KEY_ID"),
            secret.get("AWS_SECRET_ACCESS_KEY"),
            secret.get("ca.crt"),
            self.url_lifetime_seconds,
            secret.get("AWS_SESSION_TOKEN"),
        )


def _mounted_secret(folder: Path) -> dict[str, str]:
    """The kubelet writes each version into a new folder and then turns the link `..data`, so no two versions mix."""
    try:
        return _values_in((folder / "..data").resolve())
    except FileNotFoundError:  # It has just removed the version that the link named.
        return _values_in((folder / "..data").resolve())


@lru_cache(maxsize=1)
def _values_in(version: Path) -> dict[str, str]:
    # A value made with `echo` ends in a newline that nobody means.
    return {file.name: file.read_text(errors="replace").strip() for file in version.iterdir()}


class GatewaySettings(Schema):
    url: GatewayUrl
    name: str
    """The release's, as the value of the label that the gateway's Service selects."""
    secret_name: str
    makes_secret: bool


class Settings(Schema):
    client_image: str
    aggregator_image: str
    image_pull_secrets: list[SecretReference] = []
    namespaces: list[str] = []
    store: PlatformStore = PlatformStore()
    gateway: GatewaySettings | None = None
    runtime: str = "auto"
    allowed_hosts: list[str] = []
    allowed_volume_types: list[str] = []
    max_starting_clients: int = Field(10, ge=1)
    max_clients_per_namespace: int = Field(10_000, ge=1)
    max_trainings_per_namespace: int = Field(50, ge=1)
    per_client_metrics: bool = False
    log_format: Literal["text", "json"] = "text"
    lease: str = "apodotiko"

    @property
    def poll_seconds(self) -> float:
        """Every re-attach brings fresh URLs, so it must come well within their lifetime."""
        return min(60.0, self.store.url_lifetime_seconds / 3)


def parse_settings(text: str | None) -> Settings:
    try:
        return validated(Settings, json.loads(text or ""), (VARIABLE,))
    except ValueError:
        raise InputError(f"{VARIABLE}: must be JSON; install the operator with its Helm chart") from None
