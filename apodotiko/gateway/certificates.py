"""The gateway's TLS certificate, and the authority that invitations pin.

The authority signs one certificate and its key is then thrown away. So a site that pins it trusts this gateway alone,
and there is no key to guard that could vouch for any other host.
"""

import ipaddress
import ssl
import tempfile
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from urllib.parse import urlsplit

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from apodotiko.errors import InputError

_LIFETIME = timedelta(days=3650)
_CLOCK_SKEW = timedelta(days=2)
_SIGNS_CERTIFICATES = x509.KeyUsage(False, False, False, False, False, True, True, False, False)


@dataclass(frozen=True)
class Certificate:
    chain: str
    key: str = field(repr=False)
    ca: str | None
    """None for a certificate from a public authority."""

    def load_into(self, context: ssl.SSLContext) -> None:
        # OpenSSL takes a key from Python only as a file. This one is readable by its owner alone.
        with tempfile.NamedTemporaryFile("w") as file:
            file.write(f"{self.chain}\n{self.key}\n")
            file.flush()
            try:
                # A failed load would leave a context with half a pair, so the pair is tried on another first.
                ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(file.name, password="")
            except ssl.SSLError:
                raise InputError("tls.crt and tls.key are not a certificate and its key in PEM format") from None
            context.load_cert_chain(file.name)


def pinned_context(ca: str | None) -> ssl.SSLContext:
    """Trusts `ca` and nobody else; without one, the system's authorities."""
    return ssl.create_default_context(cadata=ca or None)


def fingerprint(ca: str) -> str:
    """For two people to compare over the telephone. Raises ValueError unless `ca` is a certificate."""
    digest = x509.load_pem_x509_certificate(ca.encode()).fingerprint(hashes.SHA256())
    return digest.hex(" ", 2)


def new_certificate(url: str) -> Certificate:
    host, now = urlsplit(url).hostname or "", datetime.now(UTC)
    authority_key, key = ec.generate_private_key(ec.SECP256R1()), ec.generate_private_key(ec.SECP256R1())
    issuer = _name("Apodotiko gateway authority")

    def issue(subject: x509.Name, owner: ec.EllipticCurvePrivateKey, *extensions: x509.ExtensionType) -> str:
        builder = x509.CertificateBuilder(
            issuer, subject, owner.public_key(), x509.random_serial_number(), now - _CLOCK_SKEW, now + _LIFETIME
        )
        identifiers = (
            x509.SubjectKeyIdentifier.from_public_key(owner.public_key()),
            x509.AuthorityKeyIdentifier.from_issuer_public_key(authority_key.public_key()),
        )
        for extension in (*extensions, *identifiers):
            builder = builder.add_extension(extension, isinstance(extension, x509.BasicConstraints | x509.KeyUsage))
        return builder.sign(authority_key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM).decode()

    chain = issue(
        _name("Apodotiko gateway"),
        key,
        x509.BasicConstraints(ca=False, path_length=None),
        x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]),
        x509.SubjectAlternativeName([_general_name(host)]),
    )
    ca = issue(issuer, authority_key, x509.BasicConstraints(ca=True, path_length=0), _SIGNS_CERTIFICATES)
    pem = key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return Certificate(chain, pem.decode(), ca)


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _general_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)
