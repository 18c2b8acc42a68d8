"""A coordinator that holds every ticket, and asks the helper for more than a group's sum."""

import base64
import json
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace

import pytest

from apodotiko.errors import ApodotikoError, InputError
from apodotiko.secure.helper.roster import read_roster
from apodotiko.secure.helper.server import open_helper
from apodotiko.secure.helper.unmasking import parse_group
from apodotiko.secure.helper.vault import Vault
from apodotiko.secure.masked import GroupRefusedError
from apodotiko.secure.seeds import public_text
from tests.support.masks import Federation, key_of


@pytest.fixture
def federation(tmp_path):
    return Federation(tmp_path)


def answer(helper, group):
    return b"".join(helper.unmask(parse_group(group.encode())))


def resigned(federation, id, client):
    """Another's sealed seed, signed by a client that is on the roster and helps the coordinator."""
    ticket, key = federation.tickets[id], key_of(client)
    text = federation.group(id).binding_of(replace(ticket, client_key=public_text(key)))
    signature = base64.b64encode(key.sign(text + base64.b64decode(ticket.sealed_seed))).decode()
    return replace(ticket, client_key=public_text(key), signature=signature)


# a, b and c have been unmasked together. d, e and f have not.
ATTEMPTS = {
    "a group of one": (lambda it, d, **_: it.group(d), "this one has 1"),
    "a group of none": (lambda it, **_: it.group(), "this one has 0"),
    "a lowered least size": (
        lambda it, d, e, **_: it.group(d, e, terms=replace(it.terms, min_clients=2)),
        "not signed",
    ),
    "a member that demands more": (lambda it, d, e, **_: it.group(d, e, it.upload("g", min_clients=5)), "not signed"),
    "an overlapping group": (lambda it, a, b, d, **_: it.group(a, b, d), "spent in another group"),
    "a larger group": (lambda it, a, b, c, d, **_: it.group(a, b, c, d), "spent in another group"),
    "a replayed seed": (lambda it, a, d, e, **_: it.group(d, e, a), "spent in another group"),
    "a replayed seed under a new attempt": (
        lambda it, a, d, e, **_: it.group(d, e, replace(it.tickets[a], attempt="run-99")),
        "not signed",
    ),
    "a seed from another training": (lambda it, d, e, **_: it.group(d, e, it.upload("g", run_id="x")), "not signed"),
    "a seed from another round": (
        lambda it, d, e, f, **_: it.group(d, e, replace(it.tickets[f], model_round=1)),
        "not signed",
    ),
    "the same ticket thrice": (lambda it, d, **_: it.group(d, d, d), "the same client"),
    "the same client twice": (lambda it, d, e, **_: it.group(d, e, it.upload("d")), "the same client"),
    "an answered group with a member doubled": (lambda it, a, b, c, **_: it.group(a, b, c, a), "the same client"),
    "made-up members": (lambda it, d, **_: it.group(d, it.upload("y"), it.upload("z")), "not on the helper's roster"),
    "made-up members under real keys": (
        lambda it, d, e, f, **_: it.group(
            d, e, replace(it.tickets[it.upload("z")], client_key=it.tickets[f].client_key)
        ),
        "not signed",
    ),
    "another's seed under an accomplice's key": (
        lambda it, d, e, f, **_: it.group(d, e, resigned(it, f, "g")),
        "not signed",
    ),
    "unequal weights, by each client's scale": (
        lambda it, d, **_: it.group(d, it.upload("g", max_change=8.0 * 2**10), it.upload("h", max_change=8.0 * 2**20)),
        "not signed",
    ),
    "unequal weights, by each client's cap": (
        lambda it, d, e, **_: it.group(d, e, it.upload("g", max_weight=1)),
        "not signed",
    ),
    **{
        f"members that were given {what}": (
            lambda it, d, given=given, **_: it.group(d, *(it.upload(client, **given) for client in "ghe")),
            "not signed",
        )
        for what, given in {
            "no step size": {"local": {"learningRate": 1e-30}},
            "another model": {"model": "dead units"},
            "other options": {"config": {"target": "constant"}},
            "another task": {"task": "other"},
            "another seed": {"seed": 1},
            "one sample's work": {"max_samples": 1},
            "a strong pull to the start": {"proximal_mu": 1e30},
            "a tiny clipping norm": {"privacy": {"noise": "client", "clipNorm": 1e-30, "noiseMultiplier": 1}},
        }.items()
    },
    "an answered group at another width": (
        lambda it, a, b, c, **_: it.group(a, b, c, shape=replace(it.shape, wide=5, narrow=0)),
        "not signed",
    ),
}


@pytest.mark.parametrize("attempt", ATTEMPTS)
def test_the_helper_refuses_before_and_after_a_restart_and_spends_nothing(federation, attempt):
    ids = {client: federation.upload(client) for client in "abcdef"}
    a, b, c, d, e, f = ids.values()
    first = answer(federation.helper, federation.group(a, b, c))
    make, reason = ATTEMPTS[attempt]
    for _ in range(2):
        with pytest.raises(GroupRefusedError, match=reason):
            answer(federation.helper, make(federation, **ids))
        federation.restart_helper()
    assert answer(federation.helper, federation.group(c, a, b)) == first
    assert answer(federation.helper, federation.group(d, e, f)) != first


def test_a_request_has_no_place_for_weights(federation):
    body = json.loads(federation.group(*map(federation.upload, "abc")).encode())
    weighted = [ticket | {"weight": 2 ** (10 * at)} for at, ticket in enumerate(body["tickets"])]
    for changed in (body | {"weights": [1, 2**10, 2**20]}, body | {"tickets": weighted}):
        with pytest.raises(InputError, match="weight"):
            parse_group(json.dumps(changed).encode())


def test_two_keys_of_one_name_are_one_client(federation):
    federation.roster.write_text(federation.roster.read_text().replace(" b\n", " a  # its second machine\n"))
    with pytest.raises(GroupRefusedError, match="the same client"):
        answer(federation.helper, federation.group(*map(federation.upload, "abc")))


def test_of_overlapping_groups_that_race_exactly_one_is_answered(federation):
    """Each has a helper of its own on the one folder, as two processes would."""
    helpers = [open_helper(federation.folder / "helper", federation.roster) for _ in range(4)]
    start = threading.Barrier(len(helpers))

    def is_answered(helper, group):
        start.wait()
        try:
            return bool(answer(helper, group))
        except GroupRefusedError:
            return False

    with ThreadPoolExecutor(len(helpers)) as threads:
        for _ in range(10):
            a, b, *others = map(federation.upload, "abcdef")
            assert sum(threads.map(is_answered, helpers, [federation.group(it, a, b) for it in others])) == 1
        assert all(threads.map(is_answered, helpers, [federation.group(*map(federation.upload, "abc"))] * 4))


def test_a_helper_that_has_lost_its_spent_seeds_answers_nothing(federation):
    group, file = federation.group(*map(federation.upload, "abc")), federation.folder / "helper" / "helper.db"
    assert file.stat().st_mode & 0o077 == 0
    file.unlink()
    with pytest.raises(ApodotikoError, match="unable to open"):
        answer(federation.helper, group)
    federation.restart_helper()
    with pytest.raises(GroupRefusedError, match="this helper's key is"):
        answer(federation.helper, group)
    with closing(sqlite3.connect(file)) as db:
        db.execute("PRAGMA user_version = 2")
    with pytest.raises(InputError, match="upgrade Apodotiko"):
        federation.restart_helper()


def test_a_running_helper_does_not_spend_again_in_a_file_that_was_made_anew(federation):
    a, b, c, d = map(federation.upload, "abcd")
    answer(federation.helper, federation.group(a, b, c))
    (federation.folder / "helper" / "helper.db").unlink()
    Vault(federation.folder / "helper")  # As `apodotiko helper key` does.
    with pytest.raises(ApodotikoError, match="holds another key"):
        answer(federation.helper, federation.group(a, b, d))


@pytest.mark.parametrize(
    ("text", "problem"),
    [("north", ":1: is not a key"), ("# sites\n{key}", ":2: is not a key"), ("{key} a\n{key} b", "a has this key")],
)
def test_a_wrong_roster_names_its_line(tmp_path, text, problem):
    (tmp_path / "roster").write_text(text.format(key=public_text(key_of("a"))))
    with pytest.raises(InputError, match=problem):
        read_roster(tmp_path / "roster")
