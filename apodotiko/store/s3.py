"""A store under one prefix of an S3 bucket."""

import base64
import copy
import hashlib
import os
import secrets
import ssl
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cache, lru_cache, partial
from pathlib import Path
from threading import Lock
from typing import Any

import boto3
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError, CredentialRetrievalError, NoCredentialsError, SSLError
from botocore.httpsession import get_cert_path

from apodotiko.errors import ConflictError, MissingObjectError, StoreError, presentable
from apodotiko.store import layout
from apodotiko.store.interface import URL_SECONDS
from apodotiko.store.uploads import BegunUpload
from apodotiko.transport.parts import UploadInParts
from apodotiko.transport.proxies import proxy_for
from apodotiko.transport.retries import DEAD_TOKEN_CODES
from apodotiko.transport.transfer import Transfer, create_file

_DENIED = ("AccessDenied", "SignatureDoesNotMatch", "403", *DEAD_TOKEN_CODES)
_SESSION_LOCK = Lock()
_LONGEST_URL_SECONDS = 7 * 86_400
"""S3 refuses a URL that claims to last longer."""


@dataclass(frozen=True)
class S3Access:
    """Without keys, boto3 looks for the machine's own credentials."""

    endpoint: str | None = None
    public_endpoint: str | None = None
    region: str = "us-east-1"
    access_key: str | None = field(default=None, repr=False)
    secret_key: str | None = field(default=None, repr=False)
    ca: str | None = field(default=None, repr=False)
    url_seconds: int = URL_SECONDS
    session_token: str | None = field(default=None, repr=False)
    renewed: "Callable[[], S3Access] | None" = field(default=None, repr=False, compare=False)
    """For keys that can be rotated. An open store asks before every call."""


def split_url(url: str) -> tuple[str, str]:
    bucket, _, key = url.removeprefix("s3://").partition("/")
    return bucket, key.strip("/")


@cache
def _session() -> boto3.Session:
    return boto3.Session()


@cache
def _ca_file(ca: str) -> Any:
    """boto3 trusts only the file that it is given, so this one holds its usual authorities and the system's too."""
    usual = ssl.create_default_context()
    bundle = os.environ.get("AWS_CA_BUNDLE") or os.environ.get("REQUESTS_CA_BUNDLE") or get_cert_path(True)
    with suppress(OSError):  # A bundle that cannot be read holds no authority.
        usual.load_verify_locations(str(bundle))
    file = tempfile.NamedTemporaryFile("w", suffix=".crt")  # noqa: SIM115 (kept for the life of the process)
    file.writelines([*map(ssl.DER_cert_to_PEM_cert, usual.get_ca_certs(binary_form=True)), ca])
    file.flush()
    return file


@lru_cache(maxsize=32)
def _client(access: S3Access, endpoint: str | None) -> Any:
    # Only a client knows which endpoint boto3 chooses when it is given none.
    proxy = proxy_for(endpoint or _new_client(access, None, None).meta.endpoint_url)
    client = _new_client(access, endpoint, proxy)
    client.meta.events.register_first("needs-retry.s3", _refuse_redirect)
    client.meta.events.register("before-sign.s3.DeleteObjects", _add_content_md5)
    return client


def _new_client(access: S3Access, endpoint: str | None, proxy: str | None) -> Any:
    config = Config(
        signature_version="s3v4",
        s3={"addressing_style": "path" if endpoint else "virtual"},
        # Other stores refuse the checksums that boto3 sends by default.
        request_checksum_calculation="when_required",
        response_checksum_validation="when_required",
        connect_timeout=5,
        read_timeout=30,
        retries={"mode": "standard", "total_max_attempts": 2},
        max_pool_connections=32,
        proxies={"http": proxy, "https": proxy} if proxy else {},
    )
    with _SESSION_LOCK:
        return _session().client(
            "s3",
            endpoint_url=endpoint,
            region_name=access.region,
            aws_access_key_id=access.access_key,
            aws_secret_access_key=access.secret_key,
            aws_session_token=access.session_token or None,
            verify=_ca_file(access.ca).name if access.ca else None,
            config=config,
        )


def _add_content_md5(request: Any, **_: Any) -> None:
    """MinIO before 2025-01-20 demands it, and boto3 now sends only a CRC."""
    del request.headers["Content-MD5"]
    digest = hashlib.md5(request.body, usedforsecurity=False).digest()
    request.headers["Content-MD5"] = base64.b64encode(digest).decode()


def _refuse_redirect(response: Any, **_: Any) -> None:
    """boto3 would look for the bucket's region, without end if that is redirected too."""
    if response and (status := response[0].status_code) in (301, 302, 303, 307, 308):
        message = f"the store answered {status}, a redirect, which is not followed; check its endpoint and region"
        raise StoreError(message, "StoreUnsuitable")


@dataclass(frozen=True)
class _BotoClients:
    access: S3Access
    s3: Any
    signer: Any

    @classmethod
    def of(cls, access: S3Access) -> "_BotoClients":
        try:
            signer = _client(access, access.public_endpoint or access.endpoint)
            return cls(access, _client(access, access.endpoint), signer)
        except (ValueError, BotoCoreError) as error:
            raise StoreError(f"the store's settings are not valid: {error}", "StoreUnsuitable") from None


def public_url(url: str, access: S3Access) -> str:
    """What the presigned URLs under the folder `url` begin with. It needs no real keys, and makes no request."""
    store = S3Store(url, replace(access, access_key="none", secret_key="none", renewed=None))
    return store.read_url("key").partition("?")[0].removesuffix("/key")


class S3Store:
    takes_parts = True

    def __init__(self, url: str, access: S3Access) -> None:
        self._bucket, prefix = split_url(url)
        self._prefix, self._access = f"{prefix}/" if prefix else "", access
        self._upload_ids: dict[str, str] = {}
        """By marker."""
        self._clients, self.ca = _BotoClients.of(access), access.ca

    @property
    def _s3(self) -> Any:
        return self._connected().s3

    def _connected(self) -> _BotoClients:
        if self._access.renewed and (access := self._access.renewed()) != self._clients.access:
            self._clients, self.ca = _BotoClients.of(access), access.ca
        return self._clients

    def probe(self) -> None:
        key = f"probes/0-{secrets.token_hex(8)}"  # Named so that a sweep removes what a crash leaves.
        first = self.replace(key, b"1", None)
        try:
            self.replace(key, b"2", first)
            for content, stale in ((b"3", None), (b"4", first)):
                with suppress(ConflictError):
                    self.replace(key, content, stale)
                    message = "ignores conditional writes, which keep a checkpoint safe; upgrade it or use another"
                    raise StoreError(f"{self._title} {message}", "StoreUnsuitable")
        finally:
            self.delete([key])

    def create_bucket(self) -> None:
        with suppress(ConflictError), self._translated("", conditional=True):
            self._s3.create_bucket(Bucket=self._bucket)

    def read(self, key: str) -> tuple[bytes, str]:
        with self._translated(key):
            response = self._s3.get_object(**self._address(key))
            return response["Body"].read(), response["ETag"]

    def write(self, key: str, content: bytes) -> None:
        with self._translated(key):
            self._s3.put_object(**self._address(key), Body=content)

    def replace(self, key: str, content: bytes, version: str | None) -> str:
        condition = {"IfMatch": version} if version else {"IfNoneMatch": "*"}
        try:
            with self._translated(key, conditional=True):
                return str(self._s3.put_object(**self._address(key), Body=content, **condition)["ETag"])
        except ConflictError:
            # A retried write whose first try landed loses against itself.
            found_version = None
            with suppress(MissingObjectError):
                found, found_version = self.read(key)
                if found == content:
                    return found_version
            if found_version == version:
                raise StoreError(f"{self._title} asked for another try at {key}") from None
            raise

    def delete(self, keys: Iterable[str]) -> None:
        objects = [{"Key": self._prefix + key} for key in keys]
        for key in (it["Key"].removeprefix(self._prefix) for it in objects):
            if key.startswith(layout.UPLOADS):
                with suppress(MissingObjectError):
                    self._give_up(self._marker(key))
                self._upload_ids.pop(key, None)
        for start in range(0, len(objects), 1000):
            with self._translated(""):
                batch = {"Objects": objects[start : start + 1000], "Quiet": True}
                errors = self._s3.delete_objects(Bucket=self._bucket, Delete=batch).get("Errors")
            if errors:
                raise StoreError(f"{self._title} did not delete {errors[0].get('Key')}: {errors[0].get('Code')}")

    def keys(self, prefix: str = "") -> list[str]:
        with self._translated(prefix):
            pages = self._s3.get_paginator("list_objects_v2").paginate(
                Bucket=self._bucket, Prefix=self._prefix + prefix
            )
            return [item["Key"].removeprefix(self._prefix) for page in pages for item in page.get("Contents", [])]

    def written_at(self, key: str) -> datetime:
        with self._translated(key):
            at: datetime = self._s3.head_object(**self._address(key))["LastModified"]
            return at

    def children(self, folder: str = "") -> tuple[list[str], dict[str, datetime]]:
        """The names of the folders right below `folder`, and of its own objects with the time of their last write."""
        prefix, folders, objects = self._prefix + folder, list[str](), dict[str, datetime]()
        with self._translated(folder):
            lister = self._s3.get_paginator("list_objects_v2")
            for page in lister.paginate(Bucket=self._bucket, Prefix=prefix, Delimiter="/"):
                folders += [it["Prefix"].removeprefix(prefix).rstrip("/") for it in page.get("CommonPrefixes", [])]
                objects |= {it["Key"].removeprefix(prefix): it["LastModified"] for it in page.get("Contents", [])}
        return folders, objects

    def download(self, key: str, path: Path) -> None:
        with self._translated(key):
            address, transfer = self._address(key), Transfer(self.ca)
            self._s3.get_object(**address)["Body"].close()  # Its errors say more than those of a presigned URL.
            url = partial(self._s3.generate_presigned_url, "get_object", address, self._access.url_seconds)
            create_file(path, partial(transfer.save, url), replace=True)

    def location(self, key: str = "") -> str:
        return f"s3://{self._bucket}/{self._prefix}{key}"

    def with_url_seconds(self, seconds: int) -> "S3Store":
        store = copy.copy(self)
        store._access = replace(self._access, url_seconds=min(seconds, _LONGEST_URL_SECONDS))
        return store

    def read_url(self, key: str) -> str:
        return self._presign("get_object", self._address(key))

    def create_url(self, key: str) -> str:
        # The condition is among the signed headers, so the holder cannot leave it out to overwrite.
        return self._presign("put_object", self._address(key) | {"IfNoneMatch": "*"})

    def create_url_in_parts(self, key: str, marker: str, parts: int) -> UploadInParts:
        if marker not in self._upload_ids:
            self._upload_ids[marker] = self._begun(key, marker).upload_id
        upload: dict[str, Any] = self._address(key) | {"UploadId": self._upload_ids[marker]}
        return UploadInParts.of(
            self.create_url(key),
            self._presign("head_object", self._address(key)),
            self._presign("complete_multipart_upload", upload | {"IfNoneMatch": "*"}),
            [self._presign("upload_part", upload | {"PartNumber": number + 1}) for number in range(parts)],
        )

    def _begun(self, key: str, marker: str) -> BegunUpload:
        with suppress(MissingObjectError):
            return self._marker(marker)
        with self._translated(key):
            new = BegunUpload(key, self._s3.create_multipart_upload(**self._address(key))["UploadId"])
        try:
            self.replace(marker, new.encode(), None)
        except ConflictError:
            self._give_up(new)
            return self._marker(marker)
        return new

    def _marker(self, key: str) -> BegunUpload:
        return BegunUpload.decode(self.read(key)[0], self.location(key))

    def _give_up(self, upload: BegunUpload) -> None:
        """An upload that was completed is already gone. Without the right to abort, the bucket's rules must tidy."""
        try:
            with suppress(MissingObjectError), self._translated(upload.key):
                self._s3.abort_multipart_upload(**self._address(upload.key), UploadId=upload.upload_id)
        except StoreError as error:
            if error.reason != "StoreDenied":
                raise

    def _presign(self, operation: str, parameters: dict[str, Any]) -> str:
        with self._translated(parameters["Key"]):
            return str(self._connected().signer.generate_presigned_url(operation, parameters, self._access.url_seconds))

    def _address(self, key: str) -> dict[str, str]:
        return {"Bucket": self._bucket, "Key": self._prefix + key}

    @property
    def _title(self) -> str:
        return f"the store at {self._s3.meta.endpoint_url}"

    @contextmanager
    def _translated(self, key: str, conditional: bool = False) -> Iterator[None]:
        try:
            yield
        except ClientError as error:
            code, status = error.response["Error"].get("Code", ""), error.response["ResponseMetadata"]["HTTPStatusCode"]
            if code == "NoSuchBucket":
                raise StoreError(f"{self._title} has no bucket {self._bucket}; create it", "BucketMissing") from None
            if status == 404:
                raise MissingObjectError(f"{self.location(key)} does not exist") from None
            if conditional and status in (304, 409, 412):
                raise ConflictError(f"{self.location(key)} was changed by someone else") from None
            if code in _DENIED:
                message = f"{self._title} refused the credentials for the bucket {self._bucket} ({code})"
                if code == "ExpiredToken" or (code in DEAD_TOKEN_CODES and self._access.session_token):
                    message += "; they are temporary and seem to have expired, so renew them"
                raise StoreError(message, "StoreDenied") from None
            raise StoreError(presentable(f"{self._title} answered {status} {code}")) from None
        except NoCredentialsError:
            message = "no credentials for the store; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
            raise StoreError(message, "StoreDenied") from None
        except (CredentialRetrievalError, RuntimeError) as error:
            # boto3 raises a plain RuntimeError when its provider gives credentials that have already expired.
            if isinstance(error, RuntimeError) and "expired" not in str(error):
                raise
            message = presentable(f"the temporary credentials for the store could not be renewed: {error}")
            raise StoreError(message, "StoreDenied") from None
        except SSLError:
            raise StoreError(f"the certificate of {self._title} is not trusted; give its CA as ca.crt") from None
        except BotoCoreError as error:
            raise StoreError(f"{self._title} cannot be reached ({type(error).__name__})") from None
