"""What an FLClient says of a site: whose key may connect, and how the gateway sees it."""

from typing import Annotated

from pydantic import Field

from apodotiko import limits
from apodotiko.resources.schema import Schema, text

PublicKey = Annotated[str, *text("[A-Za-z0-9+/]{43}=", 44, "an Ed25519 public key in base64")]
Timestamp = Annotated[
    str, *text("[0-9]{4}-[0-9]{2}-[0-9]{2}T[0-9]{2}:[0-9]{2}:[0-9]{2}Z", 20, "a time like 2030-01-31T18:00:00Z")
]


class OpenInvitation(Schema):
    digest: Annotated[str, *text("[0-9a-f]{64}", 64, "a SHA-256 digest in hexadecimal")]
    """The SHA-256 of the invitation's secret."""
    expires_at: Timestamp
    """When it stops working, in UTC."""


class SiteSpec(Schema):
    public_key: PublicKey | None = None
    """The key that may connect. Joining sets it, and removing it revokes the site."""
    invitation: OpenInvitation | None = None
    """Set by `apodotiko gateway invite`, and removed when the site joins."""
    survey_wait_seconds: int = Field(43_200, ge=0, le=limits.LONGEST_FIT_SECONDS)
    """How long a task that surveys its clients, such as table, waits for this site before it starts without it."""


class SiteStatus(Schema):
    connected: bool | None = None
    """Whether its agent is connected to the gateway."""
    last_seen: str | None = None
    """When the gateway last heard from it. While it stays connected, when it connected."""
    version: str | None = None
    """The release of its agent."""
    device: str | None = None
    """What its newest work ran on."""
    last_refusal: str | None = None
    """The newest request that its policy refused, with the rule."""
    gateway_url: str | None = None
    """While an invitation is open: where the site dials."""
    gateway_ca: str | None = None
    """While an invitation is open: the authority that the invitation pins."""
    store_url: str | None = None
    """While an invitation is open: the namespace's folder in the platform's store, as the site reaches it."""
