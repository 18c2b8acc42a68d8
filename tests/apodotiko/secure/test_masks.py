"""Masked updates: the primitives, what an update shows, and what a fold makes of them."""

import base64
from dataclasses import replace

import numpy as np
import pytest
from cryptography.hazmat.bindings._rust import openssl
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from safetensors.numpy import load_file

from apodotiko import limits
from apodotiko.algorithms.plan import FoldPlan, Step
from apodotiko.errors import ApodotikoError
from apodotiko.reductions.interface import GroupFigures, Part
from apodotiko.reductions.mean import WeightedMean
from apodotiko.secure.masked import CLIENT_KEY, SEALED_SEED_KEY, SIGNATURE_KEY, Figures, lay_out
from apodotiko.secure.seeds import SUITE, Mask, new_seed, opened_seed, public_text
from apodotiko.transport.tensors import Arrays, Header, Slot, read_header
from apodotiko_aggregator.fold import run_fold
from tests.support.masks import Federation, arrays, key_of, noise_score, write_roster

BUFFERS = ("variance", "batches", "flags")


def test_the_suite_opens_the_vector_of_rfc_9180():
    """Appendix A.1.1. It has associated data, which only the library's own entry for test vectors takes."""
    key = X25519PrivateKey.from_private_bytes(
        bytes.fromhex("4612c550263fc8ad58375df3f557aac531d26850903e55a9f23f21d8534e8ac8")
    )
    sealed = bytes.fromhex(
        "37fda3567bdbd628e88668c3c8d7e97d1d1253b6d4ea6d44c150f741f1bf4431"
        "f938558b5d72f1a23810b4be2ab4f84331acc02fc97babc53a52ae8218a355a96d8770ac83d07bea87e13c512a"
    )
    opened = openssl.hpke._decrypt_with_aad(SUITE, sealed, key, info=b"Ode on a Grecian Urn", aad=b"Count-0")
    assert opened == b"Beauty is truth, truth beauty"


def test_a_seed_is_signed_as_in_rfc_8032():
    """Section 7.1, test 2."""
    key = Ed25519PrivateKey.from_private_bytes(
        bytes.fromhex("4ccd089b28ff96da9db6c346ec114e0f5b8a319f35aba624da8cf6ed4fb8a6fb")
    )
    assert (
        base64.b64decode(public_text(key)).hex() == "3d4017c3e843895a92b70aa74d1b7ebc9c982ccf2ec4968cc0cd55f12af4660c"
    )
    assert key.sign(b"\x72").hex() == (
        "92a009a9f0d4cab8720e820b5f642540a2b27b5416503f8fb3762223ebdb69da"
        "085ac1e43e15996e458f3613d0f11d8c387b2eaeb4302aeeb00d291612bb0c00"
    )
    helper = X25519PrivateKey.generate()
    seed, sealed, signature = new_seed(public_text(helper), b"binding", key)
    assert base64.b64decode(signature) == key.sign(b"binding" + base64.b64decode(sealed))
    assert opened_seed(helper, b"binding", public_text(key), sealed, signature) == seed


def test_a_mask_is_the_key_stream_of_rfc_8439():
    """Appendix A.1, vectors 1 and 2, which are the first two blocks of one key."""
    mask, wide, narrow = Mask(bytes(32)), np.empty(3, "<u8"), np.empty(26, "<u4")
    mask.fill(wide)
    mask.fill(narrow)
    assert (wide.tobytes() + narrow.tobytes()).hex() == (
        "76b8e0ada0f13d90405d6ae55386bd28bdd219b8a08ded1aa836efcc8b770dc7"
        "da41597c5157488d7724e03fb8d84a376a43b8f41518a11cc387b669b2ee6586"
        "9f07e7be5551387a98ba977c732d080dcb0f29a048e3656912c6533e32ee7aed"
        "29b721769ce64e43d57133b074d839d531ed1f28510afb45ace10a1f4b794d6f"
    )


def model(seed):
    draw = np.random.default_rng(seed)
    return {
        "batches": np.array(7_000_000, np.int64),
        "double": draw.normal(0, 0.1, 9),
        "w": draw.normal(0, 0.1, (300, 250)).astype(np.float32),
        "variance": draw.uniform(1e-3, 1e6, 2_000).astype(np.float32),
        "empty": np.zeros((0, 3), np.float32),
        "bias": draw.normal(0, 0.1, 3).astype(np.float32),
        "flags": np.array([True, False]),
    }


@pytest.mark.parametrize("options", [{}, {"step": Step(learning_rate=0.5), "scale": 0.8}, {"base_urls": True}])
def test_a_fold_equals_the_plain_one_to_within_the_rounding(tmp_path, options):
    federation = Federation(tmp_path, model(0), BUFFERS)
    if "base_urls" in options:
        options = {"base_urls": [federation.save(arrays(model(99), BUFFERS)).as_uri()]}
    samples = [10, 300, 10_000, 55, 120, 700, 41]
    ids = [federation.upload("abcdefg"[at], model(at + 1), count) for at, count in enumerate(samples)]
    secure = federation.fold(ids[:4], ids[4:], discounts=[1, 0.5], **options)

    weights = [count * (1 if at < 4 else 0.5) for at, count in enumerate(samples)]
    paths = [federation.save(arrays(model(at + 1))) for at in range(7)]
    parts = [Part(at, path.as_uri(), weights[at], base=0) for at, path in enumerate(paths)]
    urls = (it.as_uri() for it in (federation.model, tmp_path / "plain", tmp_path / "outcome"))
    assert not run_fold(FoldPlan(parts, *urls, encoding="deltas", **options), files=True).error
    # Each client errs by at most half a step of 8 * 10,000 / 2^26, and by float32's rounding.
    most = 7 * 0.5 * 8e4 / 2**26 / sum(weights)
    for name, plain in load_file(tmp_path / "plain").items():
        assert secure[name].dtype == plain.dtype
        np.testing.assert_allclose(secure[name].astype(float), plain.astype(float), 1e-6, most + 1e-7, err_msg=name)
    assert (federation.outcome.rejected, federation.outcome.deferred, federation.outcome.cut) == ({}, [], [])


def test_an_update_looks_like_noise_with_its_buffers_and_is_never_the_same_twice(tmp_path):
    federation = Federation(tmp_path, zeros := {name: np.zeros_like(it) for name, it in model(0).items()}, BUFFERS)
    first, second = (load_file(federation.paths[federation.upload("a", zeros)]) for _ in range(2))
    assert (first["wide"].size, first["narrow"].size) == (9 + 2 * (2_003 + 3) + 5, 75_003 + 3)
    for name in ("wide", "narrow"):
        assert noise_score(first[name].tobytes()) < 7 and noise_score((first[name] - second[name]).tobytes()) < 7
    assert not np.isin(first["wide"].view("<u4")[:8], first["narrow"][:8]).any(), "the widths share no key stream"
    assert noise_score(model(0)["w"].tobytes()) > 100


def test_an_update_is_no_larger_than_in_float32_and_4_kib(tmp_path):
    federation = Federation(tmp_path, {f"layer.{at}": np.zeros(10, np.float32) for at in range(500)})
    assert federation.paths[federation.upload("a")].stat().st_size <= 4 * 5_000 + 4096


@pytest.mark.parametrize("least", [3, 17])
@pytest.mark.parametrize("is_wide", [False, True])
def test_the_largest_group_of_the_largest_values_does_not_wrap(tmp_path, least, is_wide):
    clients = [f"c{at}" for at in range(limits.largest_group(least))]
    start = {"w": np.zeros(3, np.float32), "variance": np.zeros(2, np.float32)}
    federation = Federation(tmp_path, start, BUFFERS, clients, min_clients=least, is_wide=is_wide)
    change, buffer = 7.9999 * 2 ** (16 * is_wide), 0.9999 * 2**63 / len(clients) / 10_000
    huge = {"w": np.array([change, -change, 1], np.float32), "variance": np.array([buffer, -buffer], np.float32)}
    ids = [federation.upload(client, huge, samples=10_000) for client in clients]
    folded = federation.fold(ids)
    np.testing.assert_allclose([*folded["w"], *folded["variance"]], [*huge["w"], *huge["variance"]], 1e-6)
    assert federation.fold([*ids, federation.upload("c0")]) is None and "could wrap" in federation.outcome.error


def test_a_large_client_weighs_with_all_of_its_samples(tmp_path):
    federation = Federation(tmp_path)
    ids = [federation.upload(*it) for it in (("a", ones(0.1), 90_000), ("b", ones(0), 5_000), ("c", ones(0), 5_000))]
    assert federation.fold(ids)["w"] == pytest.approx(0.09)
    assert not federation.outcome.cut


def test_nothing_counts_in_a_fold_with_a_value_that_does_not_fit_and_64_bits_then_hold_it(tmp_path):
    federation, fits = Federation(tmp_path), (("a", ones(20), 2 * 10**6), ("b", ones(0), 10**6), ("c", ones(0), 10**6))
    ids = [federation.upload(*it) for it in fits]
    assert federation.fold(ids) is None
    assert federation.outcome.cut == federation.outcome.deferred == ids
    late = federation.upload("d")
    federation.terms = replace(federation.terms, is_wide=True)
    assert federation.fold([late, *(federation.upload(*it) for it in fits)])["w"] == pytest.approx(10)
    assert federation.outcome.cut == federation.outcome.deferred == [late]
    with pytest.raises(ApodotikoError, match="w moved too far for a masked sum"):
        federation.upload("a", ones(1e30))


def test_one_cut_group_has_the_whole_fold_done_again(tmp_path):
    federation = Federation(tmp_path)
    fitting = [federation.upload(client, ones(1)) for client in "abc"]
    cut = [federation.upload(client, ones(1e6 if client == "d" else 1)) for client in "def"]
    assert federation.fold(fitting, cut) is None
    assert federation.outcome.cut == federation.outcome.deferred == fitting + cut


def test_a_header_is_the_same_whatever_the_data_is(tmp_path):
    federation = Federation(tmp_path)
    fits = {"tensors": ones(1e6)}, {"tensors": ones(1), "samples": 7, "loss": 0.5}, {"fails": True}
    headers = set()
    for path in (federation.paths[federation.upload("a", **it)] for it in fits):
        with path.open("rb") as file:
            header = read_header(file, path.stat().st_size)
        fresh = {key: len(header.metadata[key]) for key in (SEALED_SEED_KEY, SIGNATURE_KEY)}
        headers.add(repr((header.slots, header.metadata | fresh)))
    assert len(headers) == 1


@pytest.mark.parametrize("odd", [{"fails": True}, {"tensors": {"w": np.full(10_000, 1e6, np.float32)}}])
def test_a_sum_with_a_member_that_failed_or_was_cut_shows_nothing_of_the_others(tmp_path, odd):
    federation = Federation(tmp_path, {"w": np.zeros(10_000, np.float32)})
    wide, narrow = federation.sum_of(federation.upload("a"), *(federation.upload(it, **odd) for it in "bc"))
    figures = Figures(*wide)
    assert noise_score(narrow.tobytes()) < 7
    assert abs(figures.samples) > 10**6
    assert (bool(figures.has_failed), bool(figures.was_cut)) == ("fails" in odd, "fails" not in odd)


def test_a_failure_costs_its_group_and_blames_nobody(tmp_path):
    federation = Federation(tmp_path)
    failed = [federation.upload(client, ones(5), fails=client == "b") for client in "abc"]
    assert federation.fold(failed, [federation.upload(it, ones(1)) for it in "def"])["w"] == pytest.approx(1, abs=1e-4)
    why = "a member of the group a, b, c has failed; see the sites' logs"
    assert (federation.outcome.unused, federation.outcome.rejected) == (dict.fromkeys(failed, why), {})


def test_a_sum_tells_its_groups_samples_and_loss_unless_a_member_has_none(tmp_path):
    federation = Federation(tmp_path)
    told = [federation.upload(client, samples=10 * at, loss=at) for at, client in enumerate("abc", 1)]
    untold = [federation.upload(client, loss=0.5 if client == "d" else None) for client in "def"]
    federation.fold(told, untold)
    assert federation.outcome.groups == [GroupFigures(told, 60, 2.0), GroupFigures(untold, 300, None)]
    assert abs(Figures(*federation.sum_of(*untold)[0]).loss) > 2**30, "one member's loss shows"


def test_a_sum_does_not_count_the_members_that_trained_or_changed_a_tensor(tmp_path):
    names = [f"layer.{at}" for at in range(100)]
    federation = Federation(tmp_path, {it: np.zeros(1, np.float32) for it in names}, names[:50])
    idle = {"untrained": names, "unchanged": names}
    wide, narrow = federation.sum_of(federation.upload("a"), *(federation.upload(it, marks=idle) for it in "bc"))
    assert len(set(wide[2:200:4])) == len(set(narrow[50:])) == 50


@pytest.mark.parametrize("buffers", [[], ["w"]])
def test_the_low_bits_of_a_wide_sum_do_not_show_the_member_with_small_values(tmp_path, buffers):
    terms = {"is_wide": True, "max_weight": 1, "max_change": 2.0**-16 * (1 - 2**-16)}
    federation = Federation(tmp_path, {"w": np.zeros(10_000, np.float32)}, buffers, **terms)
    federation.shape = lay_out(arrays(federation.tensors, buffers).header, WeightedMean(), True)[1]
    large = {"w": np.random.default_rng(0).uniform(0.5, 0.9, 10_000).astype(np.float32)}
    wide, _ = federation.sum_of(federation.upload("a"), *(federation.upload(it, large) for it in "bc"))
    low_bits = wide[10_000 * len(buffers) :][:10_000].astype("<u2")
    assert noise_score(low_bits.tobytes()) < 7


def test_only_members_with_the_same_setup_are_unmasked_together(tmp_path):
    federation = Federation(tmp_path)
    same = [federation.upload(client, ones(1)) for client in "abc"]
    other = [federation.upload(client, ones(5), local={"learningRate": 0.5}) for client in "de"]
    assert federation.fold(same[:1] + other) is None
    assert list(federation.outcome.unused) == same[:1] + other
    assert federation.fold(other + same)["w"] == pytest.approx(1, abs=1e-4)
    assert (list(federation.outcome.unused), federation.outcome.rejected) == (other, {})


def test_updates_that_an_earlier_release_has_masked_are_done_again_in_32_bits(tmp_path):
    federation = Federation(tmp_path)
    said = dict.fromkeys((CLIENT_KEY, SEALED_SEED_KEY, SIGNATURE_KEY), "AAAA") | {"apodotiko.weight": "100"}
    earlier = Arrays(Header([Slot("narrow", "U32", (6,))], said), lambda _: np.ones(6, "<u4"))
    ids = [federation.upload(client) for client in "abc"]
    federation.paths |= dict.fromkeys(ids, federation.save(earlier))
    assert federation.fold(ids) is None
    assert federation.outcome.unused == dict.fromkeys(ids, "it was masked by an earlier release")
    assert (federation.outcome.cut, federation.outcome.rejected) == ([], {})


@pytest.mark.parametrize("is_wide", [False, True])
def test_a_parameter_that_no_member_trained_gets_no_server_step(tmp_path, is_wide):
    sizes = {"idle": 100, "average": 2, "head": 2}
    federation = Federation(tmp_path, {name: np.zeros(it, np.float32) for name, it in sizes.items()}, is_wide=is_wide)
    change = {name: np.full(size, name != "idle", np.float32) for name, size in sizes.items()}
    untrained = {"a": sizes, "b": sizes, "c": ["idle", "average"]}
    ids = [federation.upload(client, change, marks={"untrained": it}) for client, it in untrained.items()]
    folded = federation.fold(ids, step=Step(learning_rate=3.0))
    assert [folded[name][0] for name in sizes] == pytest.approx([0, 1, 3], abs=1e-4)
    assert not federation.outcome.cut, "a layer that does not move is no reason to widen the masks"
    assert b"average" not in federation.paths[ids[0]].read_bytes()


def test_changes_that_are_mostly_rounding_ask_for_64_bits(tmp_path):
    federation = Federation(tmp_path)
    federation.fold(ids := [federation.upload(client, ones(1e-6)) for client in "abc"])
    assert federation.outcome.cut == ids
    federation.terms = replace(federation.terms, is_wide=True)
    assert federation.fold([federation.upload(it, ones(1e-6)) for it in "abc"])["w"] == pytest.approx(1e-6, rel=1e-3)


@pytest.mark.parametrize("rebuilds", [False, True])
def test_constants_stay_exact_and_a_buffer_of_any_usual_size_is_averaged(tmp_path, rebuilds):
    constants = {"tiny": np.float32([1e-30]), "least": np.float32([-3.4e38]), "ids": np.int64([2**62 + 1])}
    start = constants | {"variance": np.float32([1, 1])}
    federation, ended = Federation(tmp_path, start, list(start)), start | {"variance": np.float32([1e-10, 1e12])}
    ids = [federation.upload(client, ended, marks={"unchanged": constants}) for client in "abc"]
    folded = federation.fold(ids, base_urls=[federation.model.as_uri()] * rebuilds)
    assert {name: it.tolist() for name, it in folded.items()} == {name: it.tolist() for name, it in ended.items()}


def test_a_changed_buffer_that_no_sum_can_hold_is_never_cut(tmp_path):
    federation = Federation(tmp_path, huge := {"variance": np.float32([1e30])}, BUFFERS)
    with pytest.raises(ApodotikoError, match="variance is too large for a masked sum"):
        federation.upload("a", huge)
    kept = [federation.upload(client, huge, marks={"unchanged": huge}) for client in "ab"]
    assert federation.fold([*kept, federation.upload("c", {"variance": np.float32([1])})]) is None
    assert "variance is too large for a masked sum" in federation.outcome.error


def test_noise_comes_before_the_mask(tmp_path):
    federation = Federation(tmp_path, {"w": np.zeros(10_000, np.float32)}, max_weight=1)
    privacy, change = {"noise": "client", "clipNorm": 1, "noiseMultiplier": 0.01}, {"w": np.ones(10_000, np.float32)}
    folded = federation.fold([federation.upload(client, change, privacy=privacy) for client in "abcd"])["w"]
    assert folded.mean() == pytest.approx(0.01, abs=5e-4) and folded.std() == pytest.approx(0.005, rel=0.1)


def test_a_client_sends_neither_nan_nor_an_update_without_its_mask(tmp_path):
    federation = Federation(tmp_path)
    for bad in (np.nan, np.inf):
        with pytest.raises(ApodotikoError, match="w holds NaN or infinity"):
            federation.upload("a", {"w": np.array([0, 0, bad, 0, 0], np.float32)})


def ones(value):
    return {"w": np.full(5, value, np.float32)}


def test_a_bad_member_costs_only_its_own_update(tmp_path):
    federation = Federation(tmp_path)
    good = [federation.upload(client, ones(1)) for client in "abc"]
    gone, short, plain, stranger = (federation.upload(client, ones(5)) for client in "defz")
    other_scale = federation.upload("g", ones(5), max_change=1.0)
    federation.paths[gone].unlink()
    federation.paths[short].write_bytes(federation.paths[short].read_bytes()[:-1])
    federation.paths[plain] = federation.save(arrays(ones(5)))
    assert federation.fold([gone, *good, short, plain, stranger, other_scale])["w"] == pytest.approx(1, abs=1e-4)
    reasons = {gone: "not in the store", short: "cut short", plain: "not a masked update", other_scale: "not signed"}
    reasons[stranger] = f"{public_text(key_of('z'))} is not on the helper's roster"
    assert federation.outcome.rejected.keys() == reasons.keys()
    assert all(reason in federation.outcome.rejected[id] for id, reason in reasons.items())


def test_the_rest_of_a_group_that_became_too_small_counts_later(tmp_path):
    federation = Federation(tmp_path)
    a, b, stranger, c = (federation.upload(client, ones(at)) for at, client in enumerate("abzc"))
    assert federation.fold([a, b, stranger]) is None
    assert (list(federation.outcome.rejected), federation.outcome.deferred) == ([stranger], [a, b])
    assert federation.fold([a, b, c])["w"] == pytest.approx(4 / 3, abs=1e-4)


def test_a_second_try_finds_the_group_of_the_first_though_the_roster_has_changed(tmp_path):
    federation = Federation(tmp_path)
    ids = [federation.upload(client, ones(at)) for at, client in enumerate("abcz")]
    first = federation.fold(ids)
    write_roster(federation.roster, "abcz")
    assert (federation.fold(ids)["w"] == first["w"]).all() and federation.outcome.deferred == ids[3:]
    write_roster(federation.roster, "")
    assert (federation.fold(ids[:3])["w"] == first["w"]).all()
    write_roster(federation.roster, "abcz")
    federation.paths[ids[0]].unlink()
    assert federation.fold(ids) is None and "no longer whole" in federation.outcome.rejected[ids[1]]


def test_the_key_of_another_helper_fails_the_fold_and_blames_nobody(tmp_path):
    federation = Federation(tmp_path)
    federation.terms = replace(federation.terms, helper_key=public_text(X25519PrivateKey.generate()))
    assert federation.fold([federation.upload(client) for client in "abc"]) is None
    assert f"this helper's key is {federation.helper.public_key}" in federation.outcome.error
