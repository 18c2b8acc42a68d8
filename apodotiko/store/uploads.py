"""Uploads in parts on S3: begun by the coordinator, filled by whoever holds their URLs.

S3 keeps the parts of an unfinished upload out of sight, and bills them. So each upload has a small marker object that
names it. A restarted coordinator finds the same upload by it, and deleting the marker gives the upload up.
"""

import json
from dataclasses import asdict, dataclass

from apodotiko.errors import InputError
from apodotiko.transport.versions import FORMAT_VERSION, check_version


@dataclass(frozen=True)
class BegunUpload:
    key: str
    upload_id: str
    format_version: int = FORMAT_VERSION

    def encode(self) -> bytes:
        return json.dumps(asdict(self)).encode()

    @classmethod
    def decode(cls, content: bytes, what: str) -> "BegunUpload":
        try:
            value = json.loads(content)
            check_version(value.get("format_version"), what)
            return cls(value["key"], value["upload_id"])
        except (ValueError, KeyError, AttributeError):
            raise InputError(f"{what} is damaged: it names no upload") from None
