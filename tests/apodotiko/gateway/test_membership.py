import json
from unittest import mock

from apodotiko.gateway.membership import read_enrolment, read_standing, reporting, site_key
from apodotiko.gateway.protocol import signed_text
from tests.support.masks import Federation, key_of


def test_asking_how_a_site_stands_makes_no_file(tmp_path):
    assert read_standing(tmp_path).state == "stopped"
    assert not list(tmp_path.iterdir())


def test_a_report_counts_only_while_its_agent_lives(tmp_path):
    with reporting(tmp_path) as report:
        report("connected", "to the gateway")
        assert read_standing(tmp_path).state == "connected"
    assert read_standing(tmp_path).state == "stopped"


def test_of_a_released_sites_two_keys_the_enrolled_one_stays(tmp_path):
    enrolled, for_masks = "11" * 32, "22" * 32
    contact = {"formatVersion": 1, "site": "a", "url": "https://gateway.test", "invitationDigest": "0" * 64}
    (tmp_path / "enrolment.json").write_text(json.dumps(contact | {"privateKey": enrolled}))
    (tmp_path / "joining.json").write_text(json.dumps(contact | {"privateKey": "33" * 32}))
    (tmp_path / "signing-key.json").write_text(json.dumps({"formatVersion": 1, "privateKey": for_masks}))
    assert site_key(tmp_path).private_bytes_raw().hex() == read_enrolment(tmp_path).private_key == enrolled
    for name in ("enrolment.json", "joining.json"):
        (tmp_path / name).unlink()
    assert site_key(tmp_path).private_bytes_raw().hex() == for_masks, "one that only listened has no other"


def test_what_is_signed_for_a_gateway_never_begins_as_what_is_signed_for_a_mask(tmp_path):
    key = mock.Mock(wraps=key_of("a"))
    with mock.patch("tests.support.masks.key_of", lambda client: key):
        Federation(tmp_path, clients="a").upload("a")
    ((for_a_mask,),) = [it.args for it in key.sign.call_args_list]
    assert for_a_mask.startswith(b'["apodotiko mask"')
    assert signed_text("a", "challenge").startswith(b"apodotiko site ")
