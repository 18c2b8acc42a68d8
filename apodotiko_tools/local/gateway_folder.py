"""A laptop's gateway folder: its certificate, and its sites' keys and invitations. It outlasts any one training."""

import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock
from pydantic import Field

from apodotiko.errors import InputError, suggestion
from apodotiko.gateway.certificates import Certificate, new_certificate
from apodotiko.gateway.enrolment import GatewayUrl, Invitation, new_secret
from apodotiko.private_files import Stored, read_stored, write_stored
from apodotiko.resources.problems import validated
from apodotiko.resources.schema import Metadata, Name, Schema
from apodotiko.resources.site import OpenInvitation, SiteSpec

_IDENTITY, _SITES, _LOCK = "gateway.json", "sites.json", ".lock"


class _Address(Schema):
    url: GatewayUrl


class _Identity(Stored):
    url: GatewayUrl
    ca: str
    certificate: str
    key: str = Field(repr=False)
    link_key: str = Field(repr=False)
    """Signs the URLs of the folder store. It lasts, so that an upload survives a restart."""


class _Sites(Stored):
    sites: dict[Name, SiteSpec] = {}


class GatewayFolder:
    """A Roster. `invite` and `revoke` run in another process than the gateway, which sees their changes at once."""

    def __init__(self, path: Path) -> None:
        if not (path / _IDENTITY).is_file():
            cure = f"apodotiko gateway invite NAME --gateway-dir {path} --url https://HOST:PORT"
            raise InputError(f"--gateway-dir: {path} holds no gateway yet; the first invitation makes one: {cure}")
        self._path, identity = path, read_stored(_Identity, path / _IDENTITY)
        self.url, self.link_key = identity.url, identity.link_key.encode()
        self.certificate = Certificate(identity.certificate, identity.key, identity.ca)
        self._sites, self._stamp = _Sites(), (0, 0, 0)
        self._read()

    @classmethod
    def made_for(cls, path: Path, url: str) -> "GatewayFolder":
        try:
            url = validated(_Address, {"url": url.rstrip("/").lower()}).url
        except InputError as error:
            raise InputError(f"--{error}") from None
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        with FileLock(path / _LOCK):
            if not (path / _IDENTITY).exists():
                made = new_certificate(url)
                fields = {"ca": made.ca, "certificate": made.chain, "key": made.key, "linkKey": secrets.token_hex(32)}
                if not (path / ".gitignore").exists():
                    (path / ".gitignore").write_text(f"/{_IDENTITY}\n")
                write_stored(path / _SITES, _Sites())
                write_stored(path / _IDENTITY, _Identity.model_validate(fields | {"url": url}))
        if (folder := cls(path)).url != url:
            raise InputError(f"--url: the sites of {path} know it as {folder.url}; a new address needs a new folder")
        return folder

    def find(self, site: str) -> SiteSpec | None:
        try:
            return self._read().get(site)
        except (InputError, OSError):  # While the file is damaged nobody gets in, and the training waits.
            return None

    async def enrol(self, site: str, invitation: OpenInvitation, public_key: str) -> bool:
        with self._changing() as sites:
            if site not in sites or sites[site].invitation != invitation:
                return False
            sites[site] = SiteSpec.model_validate({"publicKey": public_key})
        return True

    def invite(self, site: str, lifetime_seconds: float, stores: Sequence[str] = ()) -> Invitation:
        """A site that has a key keeps it until the invitation is used."""
        validated(Metadata, {"name": site})
        secret, kept = new_secret(lifetime_seconds)
        with self._changing() as sites:
            sites[site] = sites.get(site, SiteSpec()).model_copy(update={"invitation": kept})
        return Invitation.of(site, self.url, self.certificate.ca, secret, kept, stores)

    def revoke(self, site: str) -> None:
        with self._changing() as sites:
            if sites.pop(site, None) is None:
                hint = f"; {suggestion(site, sites)}" if sites else ""
                raise InputError(f"{self._path} has no site {site}{hint}")

    def _read(self) -> dict[str, SiteSpec]:
        found = (self._path / _SITES).stat()
        if (stamp := (found.st_ino, found.st_mtime_ns, found.st_size)) != self._stamp:
            self._sites, self._stamp = read_stored(_Sites, self._path / _SITES), stamp
        return self._sites.sites

    @contextmanager
    def _changing(self) -> Iterator[dict[str, SiteSpec]]:
        with FileLock(self._path / _LOCK):
            sites = dict(read_stored(_Sites, self._path / _SITES).sites)
            yield sites
            write_stored(self._path / _SITES, _Sites(sites=sites))
            self._stamp = 0, 0, 0
