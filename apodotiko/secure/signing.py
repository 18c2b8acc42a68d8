"""The key with which a client signs the seeds of its masks. The helper's roster has the public half."""

import os
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from pydantic import Field

from apodotiko.errors import InputError
from apodotiko.private_files import Stored, read_stored, write_stored

_VARIABLE = "APODOTIKO_SIGNING_SECRET"
_SHORTEST_SECRET = 32


class _KeyFile(Stored):
    private_key: str = Field(pattern="^[0-9a-f]{64}$", repr=False)


def kept_key(path: Path) -> Ed25519PrivateKey:
    """It is made when it is first needed."""
    if not path.exists():
        write_stored(path, _KeyFile.model_validate({"privateKey": os.urandom(32).hex()}))
    return Ed25519PrivateKey.from_private_bytes(bytes.fromhex(read_stored(_KeyFile, path).private_key))


def given_secret(required: bool = False) -> bytes:
    """Without one the keys are random, which only a laptop's own helper accepts."""
    secret = os.environ.get(_VARIABLE, "").strip()
    if not secret and not required:
        return os.urandom(32)
    if len(secret) < _SHORTEST_SECRET:
        why = "from which clients derive the keys on the helper's roster"
        raise InputError(f"{_VARIABLE}: must hold at least {_SHORTEST_SECRET} random characters, {why}")
    return os.fsencode(secret)


def derived_key(secret: bytes, client: str) -> Ed25519PrivateKey:
    """For a pool's pods and a laptop's workers, which share their variables."""
    return Ed25519PrivateKey.from_private_bytes(
        HKDF(SHA256(), 32, None, f"apodotiko signing key {client}".encode()).derive(secret)
    )
