"""One image file as pixels."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageFile, ImageOps, TiffImagePlugin
from torch import Tensor

from apodotiko.errors import InputError
from apodotiko.json_type import Json
from apodotiko.tasks.images.scale import Extent, Values, extent_of, scaled

_UNSIGNED = (1,)
# Pillow keeps the upper 8 of a colour's 16 bits. Below this, the upper two were not in use.
_DARK = 64


def read_image(path: Path, side: int, scale: Json | None) -> Tensor:
    """Upright, in RGB on white, cut to a square, from 0 to 1. A stored model's agreement may have no `scale`."""
    with _opened(path) as opened:
        if scale and _is_deep(opened):
            grey = ImageOps.fit(Image.fromarray(scaled(path, _values(opened), scale)), (side, side))
            return torch.from_numpy(np.array(grey)).repeat(3, 1, 1)
        image = ImageOps.exif_transpose(opened)
        if image.mode.startswith("I"):
            image = Image.fromarray((np.asarray(image) / 257).clip(0, 255).round().astype(np.uint8))
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return torch.from_numpy(np.array(ImageOps.fit(image.convert("RGB"), (side, side)))).permute(2, 0, 1) / 255


def examine(paths: list[Path]) -> list[Extent]:
    """The extents of the images of more than 8 bits. A broken file is better found now than in some later round."""
    extents, colours = [], {}
    for path in paths:
        with _opened(path) as opened:
            has_deep_colour = opened.mode.startswith("RGB") and ";16" in str(opened.tile)
            if _is_deep(opened):
                extents.append(extent_of(_values(opened)))
            elif has_deep_colour:
                colours[path] = np.asarray(opened)[..., :3].max()
            else:
                opened.load()
            if opened.format == "TIFF" and _is_stack(opened):
                raise InputError(f"{path}: holds several images, and only the first would be read; save each by itself")
    if colours and max(colours.values()) < _DARK:
        cause = "like the others in colour, it uses only the lower of its 16 bits, which cannot be read"
        raise InputError(f"{next(iter(colours))}: {cause}; save them with 8 bits for each colour")
    return extents


@contextmanager
def _opened(path: Path) -> Iterator[ImageFile.ImageFile]:
    try:
        with Image.open(path) as opened:
            yield opened
    except InputError:
        raise
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise InputError(f"{path}: cannot be read as an image: {error}") from None


def _is_deep(image: Image.Image) -> bool:
    return image.mode.startswith(("I", "F"))


def _is_stack(image: Image.Image) -> bool:
    """A further page of another size is a thumbnail."""
    size = image.size
    if not getattr(image, "is_animated", False):
        return False
    image.seek(1)
    return image.size == size


def _values(image: Image.Image) -> Values:
    values = np.asarray(ImageOps.exif_transpose(image))
    tags = image.tag_v2 if isinstance(image, TiffImagePlugin.TiffImageFile) else None
    if image.mode == "I" and tags and tags.get(TiffImagePlugin.SAMPLEFORMAT, _UNSIGNED) == _UNSIGNED:
        values = values.view(np.uint32)  # Pillow takes all 32 bits for signed.
    return values.astype(np.float32)
