"""The cryptography of a mask: its seed is sealed with HPKE (RFC 9180), signed with Ed25519 (RFC 8032) and expanded with
ChaCha20 (RFC 8439)."""

import base64
import os
from typing import Any

import numpy as np
from cryptography.exceptions import InvalidSignature, InvalidTag
from cryptography.hazmat.primitives import hpke
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
from numpy.typing import NDArray

from apodotiko.errors import InputError

SUITE = hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.AES_128_GCM)
BLOCK = 2**15
"""So many integers are masked at once. They fit the processor's cache."""
_SEED_BYTES = 32
_ZEROS = memoryview(bytes(8 * BLOCK))


def public_text(key: Ed25519PrivateKey | X25519PrivateKey) -> str:
    return _text(key.public_key().public_bytes_raw())


def new_seed(helper_key: str, binding: bytes, key: Ed25519PrivateKey) -> tuple[bytes, str, str]:
    """A fresh seed, the same sealed, and the signature."""
    seed = os.urandom(_SEED_BYTES)
    try:
        sealed = SUITE.encrypt(seed, X25519PublicKey.from_public_bytes(_bytes(helper_key)), info=binding)
    except ValueError:
        raise InputError("spec.secureAggregation.helper.publicKey: is not a usable X25519 key") from None
    return seed, _text(sealed), _text(key.sign(binding + sealed))


def opened_seed(key: X25519PrivateKey, binding: bytes, client_key: str, sealed: str, signature: str) -> bytes | None:
    """None unless the client signed this seed for this binding, and sealed it for the same."""
    try:
        Ed25519PublicKey.from_public_bytes(_bytes(client_key)).verify(_bytes(signature), binding + _bytes(sealed))
        seed = SUITE.decrypt(_bytes(sealed), key, info=binding)
    except (InvalidSignature, InvalidTag, ValueError):
        return None
    return seed if len(seed) == _SEED_BYTES else None


class Mask:
    """The cipher's output from its start, as little-endian integers. A seed is used once, so the nonce is zero."""

    def __init__(self, seed: bytes) -> None:
        self._cipher = Cipher(algorithms.ChaCha20(seed, bytes(16)), None).encryptor()

    def fill(self, block: NDArray[Any]) -> None:
        self._cipher.update_into(_ZEROS[: block.nbytes], block.view(np.uint8).data)


def _text(content: bytes) -> str:
    return base64.b64encode(content).decode()


def _bytes(text: str) -> bytes:
    return base64.b64decode(text, validate=True)
