import gzip
import hashlib
import json
import wave

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from apodotiko import Client
from apodotiko.errors import InputError
from apodotiko.plugins import task_class
from apodotiko.tasks.benchmarks import mnist
from apodotiko.tasks.benchmarks.outline import Split
from apodotiko.tasks.benchmarks.partitions import deal
from apodotiko.tasks.benchmarks.plays import ALPHABET
from tests.support.servers import http_server

LABELS = np.repeat(np.arange(10), 6000)


def task_in(folder, name, **config):
    task = task_class(name)(config)
    task.data_dir = folder
    return task


@pytest.mark.parametrize(
    ("name", "count"),
    [("mnist", 582_026), ("femnist", 6_603_710), ("shakespeare", 820_450), ("speech-commands", 67_267)],
)
def test_the_papers_models(name, count):
    assert sum(parameter.numel() for parameter in task_class(name)().model().parameters()) == count


@given(st.sampled_from(["iid", "shards", "dirichlet"]), st.integers(1, 700), st.floats(0.001, 100), st.integers(0, 99))
def test_every_sample_goes_to_exactly_one_client(partition, count, alpha, seed):
    hands = deal(LABELS[::100], count, Split(partition=partition, alpha=alpha, sizeRatio=3), seed)
    assert len(hands) == count and sorted(np.concatenate(hands)) == list(range(600))


def test_partitions_have_their_character():
    shards = deal(LABELS, 200, Split(partition="shards"), 1)
    assert sorted(map(len, shards)) == [200] * 100 + [400] * 100 and max(len(set(LABELS[it])) for it in shards) == 2
    uneven = deal(LABELS, 6, Split(sizeRatio=8), 1)
    assert len(uneven[-1]) / len(uneven[0]) == pytest.approx(8, rel=0.01) and len(set(LABELS[uneven[0]])) == 10
    for alpha, low, high in ((0.05, 0.6, 1), (100, 0.1, 0.15)):
        hands = deal(LABELS, 20, Split(partition="dirichlet", alpha=alpha), 1)
        assert low < np.median([np.bincount(LABELS[it]).max() / len(it) for it in hands if len(it)]) <= high


def test_a_misspelt_option_is_named():
    with pytest.raises(InputError, match=r"spec.task.config.partiton: unknown field; did you mean partition\?"):
        task_class("digits")({"partiton": "iid"})


def idx(array):
    return (
        bytes([0, 0, 8, array.ndim])
        + b"".join(n.to_bytes(4, "big") for n in array.shape)
        + array.astype(np.uint8).tobytes()
    )


def test_mnist_is_downloaded_once_and_checksummed(tmp_path, monkeypatch):
    files = {"t10k-images-idx3-ubyte": idx(np.full((2, 28, 28), 51)), "t10k-labels-idx1-ubyte": idx(np.array([7, 2]))}
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    with http_server(lambda request, _: (200, {}, gzip.compress(files[request.path[1:-3]]))) as mirror:
        monkeypatch.setattr(mnist, "MIRROR", mirror.url)
        with pytest.raises(InputError, match="does not have MNIST's checksum"):
            task_in(tmp_path, "mnist").test_data(None)
        monkeypatch.setattr(mnist, "CHECKSUMS", {name: hashlib.sha256(it).hexdigest() for name, it in files.items()})
        images, labels = [task_in(tmp_path, "mnist").test_data(None) for _ in range(2)][1].tensors
    assert (len(mirror.seen), images.shape, labels.tolist()) == (3, (2, 1, 28, 28), [7, 2])
    assert images.unique().item() == pytest.approx(0.2)

    (tmp_path / "mnist").mkdir()
    (tmp_path / "mnist" / "t10k-images-idx3-ubyte").write_bytes(files["t10k-images-idx3-ubyte"][:-1])
    with pytest.raises(InputError, match="is cut short"):
        task_in(tmp_path, "mnist").test_data(None)


def test_plays_holds_out_each_roles_last_tenth(tmp_path):
    (tmp_path / "shakespeare").mkdir()
    (tmp_path / "shakespeare" / "plays.txt").write_text(
        f"B:\nshort\n\nA:\n{'x' * 89}\n\nMute:\n\nA:\nabcdefghi\n", newline="\r\n"
    )
    task, first = task_in(tmp_path, "plays"), Client(0, 2, tmp_path)
    assert len(task.train_data(first)) == 90 - 8
    text, following = task.test_data(None)[0]
    assert "".join(ALPHABET[code] for code in [*text, following]) == "abcdefghi"


def test_leaf_gives_each_client_one_user_across_files(tmp_path):
    for part, users in (("train", ["u0", "u1"]), ("test", ["u1"])):
        (tmp_path / "shakespeare" / part).mkdir(parents=True)
        for user in users:
            content = {
                "users": [user],
                "user_data": {user: {"x": ["a" * 79 + "é"] * (1 + int(user[1])), "y": ["b"] * (1 + int(user[1]))}},
            }
            (tmp_path / "shakespeare" / part / f"{user}.json").write_text(json.dumps(content))
    task, clients = task_in(tmp_path, "shakespeare"), [Client(index, 2, tmp_path) for index in (0, 1)]
    assert [(len(task.train_data(it)), len(task.test_data(it))) for it in clients] == [(1, 0), (2, 2)]
    text, following = task.test_data(None)[0]
    assert (text[-1], following - text[0]) == (1, 1)
    with pytest.raises(InputError, match="does not hold femnist samples"):
        (tmp_path / "femnist").symlink_to(tmp_path / "shakespeare")
        task_in(tmp_path, "femnist").train_data(clients[0])


def test_speech_commands_keeps_speakers_apart_and_listed_files_out_of_training(tmp_path):
    root = tmp_path / "speech-commands"
    for name, hertz in {
        "yes/a_nohash_0": 500,
        "no/a_nohash_0": 4100,
        "no/b_nohash_0": 500,
        "no/c_nohash_0": 500,
        "no/d_nohash_0": 500,
    }.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        with wave.open(f"{root / name}.wav", "wb") as file:
            file.setparams((1, 2, 16_000, 0, "NONE", ""))
            file.writeframes((9000 * np.sin(2 * np.pi * hertz * np.arange(12_000) / 16_000)).astype("<i2").tobytes())
    (root / "testing_list.txt").write_text("no/c_nohash_0.wav\n")
    (root / "validation_list.txt").write_text("no/d_nohash_0.wav\n")
    task = task_in(tmp_path, "speech-commands")
    assert [len(task.train_data(Client(index, 3, tmp_path))) for index in range(3)] == [2, 1, 0]
    images, labels = task.train_data(Client(0, 3, tmp_path)).tensors
    assert (images.shape, labels.tolist(), len(task.test_data(None))) == ((2, 1, 32, 32), [18, 33], 1)
    assert images[0, 0, :, 5].argmax() == 4100 * 32 // 8000


def write_leaf(path, **samples):
    path.parent.mkdir(parents=True, exist_ok=True)
    data = {user: {"x": ["a" * 80] * count, "y": ["b"] * count} for user, count in samples.items()}
    path.write_text(json.dumps({"users": list(data), "user_data": data}))


def test_leaf_that_is_split_by_user_has_a_central_test_set(tmp_path):
    write_leaf(tmp_path / "shakespeare" / "train" / "0.json", ann=1, bob=1)
    write_leaf(tmp_path / "shakespeare" / "test" / "0.json", cy=2, di=3)
    assert len(task_in(tmp_path, "shakespeare").test_data(None)) == 5


def test_a_leaf_user_in_two_files_is_not_read_from_one_of_them(tmp_path):
    write_leaf(tmp_path / "shakespeare" / "train" / "0.json", ann=1)
    write_leaf(tmp_path / "shakespeare" / "train" / "1.json", ann=2)
    with pytest.raises(InputError, match=r"1\.json: the user ann is in 0\.json too"):
        task_in(tmp_path, "shakespeare").train_data(Client(0, 1, tmp_path))


@pytest.mark.parametrize(
    ("config", "said"),
    [
        ({"alpha": 0.1}, "alpha: has no effect on the partition iid; write partition: dirichlet"),
        ({"shards": 8}, "shards: has no effect on the partition iid; write partition: shards"),
        ({"partition": "shards", "sizeRatio": 4}, "sizeRatio: has no effect on the partition shards"),
    ],
)
def test_an_option_of_another_partition_is_not_passed_over(config, said, tmp_path):
    task = task_class("digits")(config)
    with pytest.raises(InputError, match=said):
        task.train_data(Client(0, 4, tmp_path))
