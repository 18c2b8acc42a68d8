"""The files in a site's folder that hold its key, its gateway, and how its connection stands."""

import base64
import logging
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Literal

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from filelock import FileLock, lock_descriptor
from pydantic import Field

from apodotiko.errors import InputError
from apodotiko.gateway.enrolment import Contact, Invitation, digest_of
from apodotiko.gateway.protocol import Opaque, Proof, signed_text, timestamp
from apodotiko.private_files import Stored, read_stored, write_stored
from apodotiko.secure.signing import kept_key
from apodotiko.transport.versions import MESSAGE_VERSION

_log = logging.getLogger(__name__)
ENROLMENT, _JOINING, _CONNECTION, _LOCK = "enrolment.json", "joining.json", "connection.json", "connection.lock"
_KEY = "signing-key.json"
State = Literal["connected", "not connected", "refused", "stopped"]


class Enrolment(Contact):
    private_key: str = Field(pattern="^[0-9a-f]{64}$", repr=False)
    invitation_digest: str
    secret: Opaque | None = Field(None, repr=False)
    """The invitation's, until the gateway has accepted the key."""

    @property
    def public_key(self) -> str:
        return base64.b64encode(self.key.public_key().public_bytes_raw()).decode()

    def proof(self, challenge: str, secret: str | None = None) -> Proof:
        signature = base64.b64encode(self.key.sign(signed_text(self.site, challenge))).decode()
        return Proof(
            site=self.site,
            public_key=self.public_key,
            challenge=challenge,
            signature=signature,
            secret=secret,
            message_version=MESSAGE_VERSION,
        )

    @property
    def key(self) -> Ed25519PrivateKey:
        return Ed25519PrivateKey.from_private_bytes(bytes.fromhex(self.private_key))


class Standing(Stored):
    state: State
    message: str = ""
    since: str | None = None


def read_enrolment(folder: Path) -> Enrolment:
    """One that the gateway has yet to accept comes before an earlier one."""
    if not (enrolment := _newest_enrolment(folder)):
        raise InputError(f"--folder: {folder} has not joined a gateway; first run: apodotiko site join INVITATION")
    return enrolment


def site_key(folder: Path) -> Ed25519PrivateKey:
    """The site's one key. It opens sessions and signs masks, and the two kinds of signed text never begin alike.

    Until a site joins, and for one that only listens, it lies in a file of its own, made when it is first needed.
    """
    enrolment = _newest_enrolment(folder)
    return enrolment.key if enrolment else kept_key(folder / _KEY)


def begin_joining(folder: Path, invitation: Invitation, wants_new_key: bool = False) -> Enrolment:
    """Saves all that enrolling needs, so that it can wait for the gateway, and be repeated if its answer is lost.

    Another gateway gets another key, or it could pass on the first one's challenges and so get in there as this site.
    """
    earlier, digest = _newest_enrolment(folder), digest_of(invitation.secret)
    contact = invitation.model_dump(include={"site", "url", "ca"})
    is_repeat = earlier is not None and earlier.invitation_digest == digest
    is_elsewhere = earlier is not None and (earlier.url, earlier.ca) != (invitation.url, invitation.ca)
    key = Ed25519PrivateKey.generate() if is_elsewhere or (wants_new_key and not is_repeat) else site_key(folder)
    own = {"privateKey": key.private_bytes_raw().hex(), "invitationDigest": digest, "secret": invitation.secret}
    enrolment = Enrolment.model_validate(contact | own)
    write_stored(folder / _JOINING, enrolment)
    return enrolment


def finish_joining(folder: Path, enrolment: Enrolment) -> Enrolment:
    """The gateway has accepted the key."""
    write_stored(folder / ENROLMENT, accepted := enrolment.model_copy(update={"secret": None}))
    for name in (_JOINING, _KEY):
        (folder / name).unlink(missing_ok=True)
    return accepted


def abandon_joining(folder: Path) -> None:
    """An earlier enrolment holds again."""
    (folder / _JOINING).unlink(missing_ok=True)


def _newest_enrolment(folder: Path) -> Enrolment | None:
    # An earlier release kept no secret, so a join that it left unfinished cannot go on.
    if (folder / _JOINING).is_file() and (joining := read_stored(Enrolment, folder / _JOINING)).secret:
        return joining
    return read_stored(Enrolment, folder / ENROLMENT) if (folder / ENROLMENT).is_file() else None


@contextmanager
def reporting(folder: Path) -> Iterator[Callable[[State, str], None]]:
    """Gives a function that tells `read_standing` how things stand. The lock tells it that the agent lives."""

    def report(state: State, message: str) -> None:
        try:
            write_stored(folder / _CONNECTION, Standing(state=state, message=message, since=timestamp(time.time())))
        except OSError as error:
            _log.warning("cannot write %s: %s", folder / _CONNECTION, error.strerror)

    report("not connected", "starting")
    with FileLock(folder / _LOCK):
        yield report


def read_standing(folder: Path) -> Standing:
    """It changes nothing in the folder, which may be read-only. NFS locks only a file that is open for writing."""
    path = folder / _LOCK
    with suppress(FileNotFoundError), path.open("r+" if os.access(path, os.W_OK) else "r") as lock:
        if not lock_descriptor(lock.fileno(), blocking=False):
            return read_stored(Standing, folder / _CONNECTION)
    return Standing(state="stopped", message="no agent is running; start one with: apodotiko site run")
