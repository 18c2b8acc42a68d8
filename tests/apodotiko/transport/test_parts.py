import msgspec
import pydantic
import pytest

from apodotiko import limits
from apodotiko.transport.parts import Destination, UploadInParts, urls_of

URLS = [f"https://store.test/update?token=LONG&Signature={it}" for it in ("put", "head", "post", "one", "two")]
UPLOAD = UploadInParts.of(*URLS[:3], URLS[3:])


def test_every_url_comes_back():
    assert urls_of(UPLOAD) == URLS


def test_what_the_urls_share_is_stated_once():
    assert msgspec.json.encode(UPLOAD).count(b"LONG") == 1


@pytest.mark.parametrize("destination", [URLS[0], UPLOAD])
def test_both_codecs_carry_a_destination(destination):
    adapter = pydantic.TypeAdapter(Destination)
    assert adapter.validate_json(msgspec.json.encode(destination)) == destination
    assert msgspec.json.decode(adapter.dump_json(destination), type=Destination) == destination


@pytest.mark.parametrize("change", [{"parts": []}, {"parts": [""] * (limits.PARTS + 1)}, {"stem": "x" * 2**17}])
def test_an_upload_beyond_the_limits_is_refused(change):
    with pytest.raises(pydantic.ValidationError, match="1 to 128 parts"):
        pydantic.TypeAdapter(Destination).validate_python(msgspec.to_builtins(UPLOAD) | change)
