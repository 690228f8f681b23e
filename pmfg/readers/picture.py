"""Pictures, by their brightness: 0 for black and 1 for white."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from pmfg.readers.orientation import as_it_looks
from pmfg.readers.reading import Reading, Request, check_size


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Image.Image]:
    """With pmfg's limit on the size in place of Pillow's."""
    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        with Image.open(path) as image:
            check_size(image.size)
            yield image
    finally:
        Image.MAX_IMAGE_PIXELS = limit


def brightness(image: Image.Image) -> tuple[np.ndarray, float]:
    """The rows of pixels, and the value of white. What is transparent is taken to lie on white."""
    ImageOps.exif_transpose(image, in_place=True)
    if image.mode == "F" or image.mode.startswith("I"):
        return np.asarray(image), 1 if image.mode == "F" else 65535
    if image.mode != "L" or "transparency" in image.info:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA")).convert("L")
    return np.asarray(image), 255


def scaled(reading: Reading, white: float, request: Request) -> Reading:
    if request.raw or white == 1:
        return reading.noting("values as stored")
    return reading._replace(white=white).noting(f"brightness, with white = {white} taken as 1")


def read(path: Path, request: Request) -> Reading:
    with opened(path) as image:
        notes = ["its first frame"] if getattr(image, "is_animated", False) else []
        rows, white = brightness(image)
    return scaled(as_it_looks(rows, request), white, request).noting(*notes)
