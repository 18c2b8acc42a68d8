"""Invitations, and who may connect.

The coordinator keeps only what it need not hide: the digest of an invitation's secret, and later the public half of
the key that the site made. Joining swaps the one for the other in a single write, so an invitation works once.
"""

import base64
import hashlib
import hmac
import secrets
import time
from collections.abc import Sequence
from typing import Annotated, Protocol
from urllib.parse import urlsplit

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from pydantic import AfterValidator, Field

from apodotiko.errors import InputError
from apodotiko.gateway.certificates import fingerprint
from apodotiko.gateway.protocol import Opaque, Proof, RefusedError, SiteName, signed_text, timestamp
from apodotiko.private_files import Stored
from apodotiko.resources.problems import validated
from apodotiko.resources.schema import HttpUrl, Schema, text
from apodotiko.resources.site import OpenInvitation, SiteSpec, Timestamp

_CHALLENGE_SECONDS = 60
_MOST_STORES = 16
NOT_ENROLLED = "this site's key is not enrolled, or has been revoked; ask the coordinator for an invitation"


def _with_possible_port(url: str) -> str:
    if urlsplit(url).port == 0:
        raise ValueError("the port must be from 1 to 65535")
    return url


def _certificate(ca: str) -> str:
    try:
        fingerprint(ca)
    except ValueError:
        raise ValueError("is not a certificate in PEM format") from None
    return ca


GatewayUrl = Annotated[
    str,
    *text(r"https://([-a-z0-9.]+|\[[0-9a-f:]+\])(:[0-9]{1,5})?", 300, "like https://host or https://host:port"),
    AfterValidator(_with_possible_port),
]


class Contact(Stored):
    """Where a site dials, whom it trusts there, and as whom."""

    site: SiteName
    url: GatewayUrl
    ca: Annotated[str, AfterValidator(_certificate)] | None = None

    @property
    def pin(self) -> str:
        return f"the authority {fingerprint(self.ca)}" if self.ca else "the system's public authorities"


class Invitation(Contact):
    secret: Opaque = Field(repr=False)
    expires_at: Timestamp
    stores: list[HttpUrl] = Field([], max_length=_MOST_STORES)
    """Where models and updates are kept, unless that is the gateway itself. A first policy lists them."""

    @classmethod
    def of(
        cls, site: str, url: str, ca: str | None, secret: str, kept: OpenInvitation, stores: Sequence[str] = ()
    ) -> "Invitation":
        terms = {"secret": secret, "expiresAt": kept.expires_at, "stores": list(dict.fromkeys(stores))}
        return validated(cls, {"site": site, "url": url, "ca": ca} | terms)


class _Stores(Schema):
    store: list[HttpUrl] = Field(max_length=_MOST_STORES - 1)


def checked_stores(urls: list[str]) -> list[str]:
    """From the option --store."""
    try:
        return validated(_Stores, {"store": urls}).store
    except InputError as error:
        raise InputError(f"--{error}") from None


class Roster(Protocol):
    """Where a coordinator keeps its sites: in FLClients, or in a laptop's folder."""

    def find(self, site: str) -> SiteSpec | None: ...

    async def enrol(self, site: str, invitation: OpenInvitation, public_key: str) -> bool:
        """Durably swaps the invitation for the key. False if that invitation is no longer the open one."""


def new_secret(lifetime_seconds: float) -> tuple[str, OpenInvitation]:
    secret = secrets.token_urlsafe(32)
    fields = {"digest": digest_of(secret), "expiresAt": timestamp(time.time() + lifetime_seconds)}
    return secret, OpenInvitation.model_validate(fields)


def digest_of(secret: str) -> str:
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


def has_expired(invitation: OpenInvitation) -> bool:
    return invitation.expires_at <= timestamp(time.time())


def enrolled_key(roster: Roster, site: str) -> str | None:
    spec = roster.find(site)
    return spec.public_key if spec else None


async def redeem(roster: Roster, proof: Proof) -> None:
    """A site whose answer was lost may ask again with the same key. A stranger learns no site's name from a refusal."""
    spec = roster.find(proof.site) or SiteSpec()
    if spec.invitation and hmac.compare_digest(spec.invitation.digest, digest_of(proof.secret or "")):
        if has_expired(spec.invitation):
            raise RefusedError(403, f"the invitation expired at {spec.invitation.expires_at}; ask for a new one")
        if await roster.enrol(proof.site, spec.invitation, proof.public_key):
            return
    if spec.public_key != proof.public_key:
        raise RefusedError(403, "the invitation has been used, withdrawn or replaced; ask for a new one")


class Challenges:
    """A challenge is a time with this process's seal, so a stranger who asks for many costs no memory."""

    def __init__(self) -> None:
        self._key, self._began = secrets.token_bytes(32), time.monotonic_ns()

    def new(self) -> str:
        return self._sealed(str(time.monotonic_ns() - self._began))

    def verify(self, proof: Proof) -> int:
        """Checks that the caller holds the key that it shows. Gives a number that is larger for a later challenge."""
        issued = proof.challenge.partition(".")[0]
        if (
            not hmac.compare_digest(self._sealed(issued), proof.challenge)
            or time.monotonic_ns() - self._began - int(issued) > _CHALLENGE_SECONDS * 10**9
        ):
            raise RefusedError(401, "the challenge is too old, or is not from this gateway")
        try:
            key = Ed25519PublicKey.from_public_bytes(base64.b64decode(proof.public_key))
            key.verify(base64.b64decode(proof.signature), signed_text(proof.site, proof.challenge))
        except (InvalidSignature, ValueError):
            raise RefusedError(403, "the signature is not by the key that came with it") from None
        return int(issued)

    def _sealed(self, issued: str) -> str:
        return f"{issued}.{hmac.new(self._key, issued.encode(), 'sha256').hexdigest()}"
