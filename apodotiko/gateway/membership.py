"""The files in a site's folder that say which gateway it belongs to, and how its connection stands."""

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
from apodotiko.gateway.protocol import Proof, signed_text, timestamp
from apodotiko.private_files import Stored, read_stored, write_stored
from apodotiko.transport.versions import MESSAGE_VERSION

_log = logging.getLogger(__name__)
ENROLMENT, _JOINING, _CONNECTION, _LOCK = "enrolment.json", "joining.json", "connection.json", "connection.lock"
State = Literal["connected", "not connected", "refused", "stopped"]


class Enrolment(Contact):
    private_key: str = Field(pattern="^[0-9a-f]{64}$", repr=False)
    invitation_digest: str

    @property
    def public_key(self) -> str:
        return base64.b64encode(self._key().public_key().public_bytes_raw()).decode()

    def proof(self, challenge: str, secret: str | None = None) -> Proof:
        signature = base64.b64encode(self._key().sign(signed_text(self.site, challenge))).decode()
        return Proof(
            site=self.site,
            public_key=self.public_key,
            challenge=challenge,
            signature=signature,
            secret=secret,
            message_version=MESSAGE_VERSION,
        )

    def _key(self) -> Ed25519PrivateKey:
        return Ed25519PrivateKey.from_private_bytes(bytes.fromhex(self.private_key))


class Standing(Stored):
    state: State
    message: str = ""
    since: str | None = None


def read_enrolment(folder: Path) -> Enrolment:
    if not (folder / ENROLMENT).is_file():
        raise InputError(f"--folder: {folder} has not joined a gateway; first run: apodotiko site join INVITATION")
    return read_stored(Enrolment, folder / ENROLMENT)


@contextmanager
def joining(folder: Path, invitation: Invitation) -> Iterator[Enrolment]:
    """The key is saved before it is sent, so that a join whose answer was lost can be repeated.

    An earlier enrolment stays until the block has succeeded. Every invitation gets a new key.
    """
    digest = digest_of(invitation.secret)
    saved = (read_stored(Enrolment, folder / it) for it in (_JOINING, ENROLMENT) if (folder / it).is_file())
    key = next((it.private_key for it in saved if it.invitation_digest == digest), None)
    own = {"privateKey": key or Ed25519PrivateKey.generate().private_bytes_raw().hex(), "invitationDigest": digest}
    enrolment = Enrolment.model_validate(invitation.model_dump(include={"site", "url", "ca"}) | own)
    write_stored(folder / _JOINING, enrolment)
    yield enrolment
    (folder / _JOINING).replace(folder / ENROLMENT)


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
