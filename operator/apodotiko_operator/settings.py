"""What the platform team decided. The chart passes it as JSON in one variable."""

import json
import os
from collections.abc import Mapping
from typing import Literal

from pydantic import Field

from apodotiko.errors import InputError
from apodotiko.gateway.enrolment import GatewayUrl
from apodotiko.resources.client import SecretReference
from apodotiko.resources.problems import validated
from apodotiko.resources.schema import Schema
from apodotiko.store.s3 import S3Access

VARIABLE = "APODOTIKO_SETTINGS"


class PlatformStore(Schema):
    url: str = ""
    endpoint: str = ""
    public_endpoint: str = ""
    region: str = "us-east-1"
    url_lifetime_seconds: int = Field(3600, ge=5, le=604_800)
    create_bucket: bool = False

    def access(self, environment: Mapping[str, str] = os.environ) -> S3Access:
        return S3Access(
            self.endpoint or None,
            self.public_endpoint or None,
            self.region,
            environment.get("AWS_ACCESS_KEY_ID"),
            environment.get("AWS_SECRET_ACCESS_KEY"),
            environment.get("APODOTIKO_STORE_CA"),
            self.url_lifetime_seconds,
            environment.get("AWS_SESSION_TOKEN"),
        )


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
    runtime: Literal["auto", "knative", "pods"] = "auto"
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
