import numpy as np
import pytest
import torch
from PIL import Image

from apodotiko import Client
from apodotiko.errors import InputError
from apodotiko.tasks.images.photos import read_image
from apodotiko.tasks.images.task import Images

GREY = np.arange(64, dtype=np.uint8).reshape(8, 8) * 4


def test_every_kind_of_photo_gives_the_same_pixels(tmp_path):
    upright, exif = Image.fromarray(GREY), Image.Exif()
    exif[0x0112] = 6  # "Turn it clockwise to show it."
    upright.transpose(Image.Transpose.ROTATE_90).save(tmp_path / "rotated.png", exif=exif)
    Image.fromarray(GREY.astype(np.uint16) * 257).save(tmp_path / "deep.png")
    Image.fromarray(np.dstack([np.zeros((8, 8, 3), np.uint8), 255 - GREY])).save(tmp_path / "ink-on-nothing.png")
    for mode in ("L", "P", "RGB", "RGBA", "CMYK"):
        upright.convert(mode).save(tmp_path / f"{mode}.tiff")
    for path in tmp_path.iterdir():
        torch.testing.assert_close(read_image(path, 8), torch.tensor(GREY / 255).float().expand(3, 8, 8), msg=path.name)


def test_a_broken_photo_and_an_unknown_model_are_named(tmp_path):
    (tmp_path / "cut.jpg").write_bytes(b"\xff\xd8\xff")
    with pytest.raises(InputError, match=r"cut\.jpg: cannot be read as an image"):
        read_image(tmp_path / "cut.jpg", 8)
    with pytest.raises(InputError, match="did you mean resnet18"):
        Images({"model": "resnett18"})
    with pytest.raises(InputError, match="is not the name of a timm model"):
        Images({"model": "hf-hub:someone/something"})


def test_what_is_passed_over_and_classes_that_may_be_one_are_pointed_out(tmp_path):
    for folder in ("east/cat", "east/dog", "west/cats", "west/dog"):
        (tmp_path / folder).mkdir(parents=True)
        for number in range(3):
            Image.fromarray(GREY).save(tmp_path / folder / f"{number}.png")
    for name in ("east/cat/phone.heic", "east/loose.png", "more.zip"):
        (tmp_path / name).touch()
    task = Images({"model": "test_resnet"})
    task.data_dir = tmp_path
    surveys = {f"t-site-{n}": task.survey(Client(n, 2, tmp_path, f"t-site-{n}", has_own_data=False)) for n in (0, 1)}
    strays, dealt, labels, files = task.agree(surveys)["warnings"]
    assert strays.endswith("are not read: more.zip") and dealt.endswith("east is t-site-0, west is t-site-1")
    assert "cat looks like another spelling of cats" in labels and "east: 2 files are not read" in files
    (released,) = task.agree({name: {"labels": it["labels"]} for name, it in surveys.items()})["warnings"]
    assert released.startswith("the labels are dog, cat, cats, and each is a class; cat looks like")
