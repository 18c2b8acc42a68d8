import json
import re
import shutil
import struct
import zlib

import numpy as np
import pytest
import torch
from PIL import Image

from apodotiko import Client
from apodotiko.errors import InputError
from apodotiko.tasks.images.outline import disclosed
from apodotiko.tasks.images.pixels import read_image
from apodotiko.tasks.images.task import Images

GREY = np.arange(64, dtype=np.uint8).reshape(8, 8) * 4
EIGHT_BITS = {"range": None, "is_declared": False}


def test_every_kind_of_photo_gives_the_same_pixels(tmp_path):
    upright, exif = Image.fromarray(GREY), Image.Exif()
    exif[0x0112] = 6  # "Turn it clockwise to show it."
    upright.transpose(Image.Transpose.ROTATE_90).save(tmp_path / "rotated.png", exif=exif)
    Image.fromarray(GREY.astype(np.uint16) * 257).save(tmp_path / "deep.png")
    Image.fromarray(np.dstack([np.zeros((8, 8, 3), np.uint8), 255 - GREY])).save(tmp_path / "ink-on-nothing.png")
    for mode in ("L", "P", "RGB", "RGBA", "CMYK"):
        upright.convert(mode).save(tmp_path / f"{mode}.tiff")
    for path in tmp_path.iterdir():
        torch.testing.assert_close(
            read_image(path, 8, EIGHT_BITS), torch.tensor(GREY / 255).float().expand(3, 8, 8), msg=path.name
        )


def test_a_broken_photo_and_an_unknown_model_are_named(tmp_path):
    (tmp_path / "cut.jpg").write_bytes(b"\xff\xd8\xff")
    with pytest.raises(InputError, match=r"cut\.jpg: cannot be read as an image"):
        read_image(tmp_path / "cut.jpg", 8, EIGHT_BITS)
    with pytest.raises(InputError, match="did you mean resnet18"):
        Images({"model": "resnett18"})
    with pytest.raises(InputError, match="is not the name of a timm model"):
        Images({"model": "hf-hub:someone/something"})


def fill(root, *folders, count=4, first=0):
    """No two photos are alike."""
    for folder in folders:
        (root / folder).mkdir(parents=True, exist_ok=True)
        for number in range(first, first + count):
            dice = np.random.default_rng([number, *folder.encode()])
            Image.fromarray(dice.integers(0, 256, (8, 8), np.uint8)).save(root / folder / f"{number}.png")


def agreed(root, names=("a",), **config):
    """The task after its survey, and its first client."""
    task = Images({"model": "test_resnet", "imageSize": 8} | config)
    task.data_dir, clients = root, [Client(place, len(names), root / it, it) for place, it in enumerate(names)]
    task.agreement = task.agree(json.loads(json.dumps({it.name: task.survey(it) for it in clients})))
    return task, clients[0]


def split_of(task, client):
    """The photos that are trained on, that choose and that score, by their paths in the client's folder."""
    parts = task.train_data(client), task.validation_data(client), task.test_data(client)
    return [{str(path.relative_to(client.data_dir)) for path, _ in it._files} if it else set() for it in parts]


@pytest.mark.parametrize(
    ("parts", "is_central", "expected"),
    [
        (["train", "val"], False, ["train", "train", "val"]),
        (["Training", "TEST"], False, ["Training", "Training", "TEST"]),
        (["train", "valid", "test"], False, ["train", "valid", "test"]),
        (["train", "Validation"], True, ["train", "Validation", None]),
        (["train"], False, ["train", "train", "train"]),
    ],
)
def test_the_users_own_split_is_kept(tmp_path, parts, is_central, expected):
    fill(tmp_path, *(f"a/{part}/{label}" for part in parts for label in ("cat", "dog")), count=20)
    fill(tmp_path, *["test/cat"] * is_central)
    task, client = agreed(tmp_path)
    assert task.agreement["labels"] == ["cat", "dog"]
    assert [{it.partition("/")[0] for it in side} for side in split_of(task, client)] == [
        {it} - {None} for it in expected
    ]
    assert sum(map(len, split_of(task, client))) == 40 * len(parts)


def test_evaluate_scores_the_held_out_folder(tmp_path):
    fill(tmp_path, "a/train/cat", "a/train/dog", "a/val/dog")
    ((_, targets),) = agreed(tmp_path)[0].reader({}).labelled(tmp_path / "a", print)
    assert targets.tolist() == [1] * 4


@pytest.mark.parametrize("trains", ["a/train", "a/train/steam"])
def test_a_train_can_be_a_class(tmp_path, trains):
    fill(tmp_path, "a/bus", trains)
    assert agreed(tmp_path)[0].agreement["labels"] == ["bus", "train"]


def test_a_photo_keeps_its_side_when_others_come_and_the_seed_changes(tmp_path):
    fill(tmp_path, "a/cat", "a/dog", count=30)
    task, client = agreed(tmp_path)
    before = split_of(task, client)
    fill(tmp_path, "a/cat", count=3, first=30)
    task.seed += 1
    assert all(before)
    assert all(old <= new for old, new in zip(before, split_of(task, client), strict=True))


def test_copies_of_a_photo_are_on_one_side(tmp_path):
    fill(tmp_path, "a/cat", "a/dog", count=30)
    shutil.copytree(tmp_path / "a/cat", tmp_path / "a/dog/again")
    for side in split_of(*agreed(tmp_path)):
        assert {it[4:] for it in side if it.startswith("cat/")} == {it[10:] for it in side if "again" in it}


def test_a_copy_of_a_photo_that_the_user_holds_out_is_not_trained_on(tmp_path):
    fill(tmp_path, "a/train/cat", "a/train/dog", "a/val/dog")
    shutil.copy(tmp_path / "a/val/dog/0.png", tmp_path / "a/train/dog/copy.png")
    assert not any("train/dog/copy.png" in side for side in split_of(*agreed(tmp_path)))


def test_a_stored_run_keeps_its_split_and_its_scale(tmp_path):
    fill(tmp_path, "a/cat", "a/dog", count=5)
    task, client = agreed(tmp_path)
    task.agreement = {name: it for name, it in task.agreement.items() if name not in ("split", "scale")}
    names = [f"{label}/{number}.png" for label in ("cat", "dog") for number in range(5)]
    order = torch.randperm(10, generator=torch.Generator().manual_seed(task.seed)).tolist()
    assert split_of(task, client) == [{names[it] for it in order[2:]}, set(), {names[it] for it in order[:2]}]
    assert not task.chooses_on_validation
    assert brightness(task, deep(tmp_path / "new.tif", 2570, np.uint16)) == pytest.approx(10 / 255, abs=1e-5)


def deep(path, value, kind):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(np.full((8, 8), value, kind)).save(path)
    return path


def brightness(task, path):
    return task.reader({}).pixels(path)[0].mean().item() * task.agreement["std"][0] + task.agreement["mean"][0]


@pytest.mark.parametrize(
    ("kind", "dark", "light", "expected"),
    [
        (np.uint16, 1000, 4000, [1000 / 4095, 4000 / 4095]),
        (np.uint16, 15_000, 60_000, [15_000 / 65_535, 60_000 / 65_535]),
        (np.float32, 0.25, 0.75, [0.25, 0.75]),
        (np.int32, 300_000, 1_000_000, [300_000 / 2**20, 1_000_000 / 2**20]),
        (np.float32, np.nan, 0.75, [0, 0.75]),
        (np.int32, -1000, 1000, [24 / 2047, 2024 / 2047]),
    ],
)
def test_deep_images_share_one_scale_at_all_clients(tmp_path, kind, dark, light, expected):
    paths = deep(tmp_path / "a/dark/1.tif", dark, kind), deep(tmp_path / "b/light/1.tif", light, kind)
    task, _ = agreed(tmp_path, ("a", "b"))
    assert [brightness(task, it) for it in paths] == pytest.approx(expected, abs=1e-5)


def test_clients_with_different_scales_stop_until_a_range_is_declared(tmp_path):
    deep(tmp_path / "a/dark/1.tif", 4000, np.uint16)
    light = deep(tmp_path / "b/light/1.tif", 60_000, np.uint16)
    with pytest.raises(InputError, match=r"up to 4095 in whole numbers at a but .* at b.*pixelRange: \[0, 65535\]"):
        agreed(tmp_path, ("a", "b"))
    assert brightness(agreed(tmp_path, ("a", "b"), pixelRange=[0, 5000])[0], light) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(("value", "kind"), [(60_000, np.uint16), (0.5, np.float32)])
def test_an_image_on_another_scale_gets_no_prediction(tmp_path, value, kind):
    for label in ("cat", "dog"):
        deep(tmp_path / f"a/{label}/1.tif", 4000, np.uint16)
    with pytest.raises(InputError, match="the model was made for 0 to 4095"):
        brightness(agreed(tmp_path)[0], deep(tmp_path / "new.tif", value, kind))


@pytest.mark.parametrize(("value", "kind"), [(65_535, np.uint16), (-99_999, np.float32)])
def test_one_faulty_pixel_does_not_darken_all_images(tmp_path, value, kind):
    pixels = np.array(Image.open(deep(tmp_path / "a/cat/1.tif", 4000, kind)))
    pixels[3, 3] = value
    Image.fromarray(pixels).save(deep(tmp_path / "a/dog/1.tif", 0, kind))
    with pytest.raises(InputError, match=re.escape("faults, write spec.task.config.pixelRange: [0, 4095]")):
        agreed(tmp_path)


def test_a_site_keeps_the_range_of_its_images(tmp_path):
    deep(tmp_path / "cat/1.tif", 4000, np.uint16)

    def released(**config):
        return disclosed(Images(config).survey(Client(0, 1, tmp_path, least_count=1)), ())

    with pytest.raises(InputError, match=re.escape("pixelRange: [0, 4095]")):
        released()
    assert released(pixelRange=[0, 4095])["labels"] == ["cat"]


def test_a_tiff_of_32_bits_may_have_no_sign(tmp_path):
    signed, unsigned = (struct.pack("<HHII", 339, 3, 1, it) for it in (2, 1))
    path = deep(tmp_path / "a/light/1.tif", -(2**30), np.int32)
    path.write_bytes(path.read_bytes().replace(signed, unsigned))
    fill(tmp_path, "a/dark")
    assert brightness(agreed(tmp_path)[0], path) == pytest.approx(0.75, abs=1e-5)


def test_12_bits_of_colour_are_not_read_as_black(tmp_path):
    chunks = (
        b"IHDR" + struct.pack(">IIBBBBB", 1, 1, 16, 2, 0, 0, 0),
        b"IDAT" + zlib.compress(b"\0" + b"\x0f\xff" * 3),
        b"IEND",
    )
    framed = (struct.pack(">I", len(it) - 4) + it + struct.pack(">I", zlib.crc32(it)) for it in chunks)
    fill(tmp_path, "a/cat", "a/dog")
    (tmp_path / "a/cat/stained.png").write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(framed))
    with pytest.raises(InputError, match="uses only the lower of its 16 bits"):
        agreed(tmp_path)


def test_a_stack_of_images_is_not_cut_to_its_first(tmp_path):
    fill(tmp_path, "a/cat", "a/dog")
    Image.fromarray(GREY).save(tmp_path / "a/cat/z.tif", save_all=True, append_images=[Image.fromarray(GREY)])
    with pytest.raises(InputError, match=r"z\.tif: holds several images"):
        agreed(tmp_path)


@pytest.mark.parametrize(
    ("folders", "file", "message"),
    [
        (["b/cat", "b/dog"], "b/cat/phone.HEIC", "phone.HEIC: is a photo in a format that cannot be read"),
        (["b/cats", "b/dog"], "", "cats at b may be one class. Give the folders of one class one name. If all are"),
        (["b/katze", "b/hund"], "", "a shares no class with the others"),
        (["b/cat", "b/test"], "", "test: has the name of a held-out set, but no classes"),
        (["b/train/cat", "b/val/cat", "b/dog"], "", "has dog beside train, val"),
        (["b/val/cat"], "", "has only held-out photos"),
        (["b/cat", "c/cat"], "", "no client would read c"),
        (["b/cat", "test/bird"], "", "does not know the class bird"),
    ],
)
def test_photos_that_would_be_lost_or_mislabelled_stop_the_training(tmp_path, folders, file, message):
    fill(tmp_path, "a/cat", "a/dog", *folders)
    (tmp_path / file).touch()
    with pytest.raises(InputError, match=re.escape(message)):
        agreed(tmp_path, ("a", "b"))


def test_declared_classes_may_look_alike(tmp_path):
    fill(tmp_path, "a/horse", "b/house")
    assert agreed(tmp_path, ("a", "b"), classes=["House", "horse"])[0].agreement["labels"] == ["horse", "house"]


def test_clutter_is_only_named(tmp_path):
    fill(tmp_path, "a/cat", "a/dog")
    for name in ("a/cat/0.heic", "a/README.md", "more.zip"):
        (tmp_path / name).touch()
    strays, files = agreed(tmp_path)[0].agreement["warnings"]
    assert strays.endswith("are not read: more.zip")
    assert "a: 2 files are not read" in files
