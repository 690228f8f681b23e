"""Pictures, by their brightness: 0 for black and 1 for white."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import Image, ImageOps

from pmfg.readers.orientation import as_it_looks
from pmfg.readers.reading import Reading, Request, check_size

_LUMA = np.array([0.299, 0.587, 0.114])  # the weights of red, green and blue in ITU-R 601, which Pillow uses too
_HEADER = 2**16  # bytes, with room for comments
_PNG_DEPTH = 24  # the byte that gives the bits of a sample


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


def pixels(image: Image.Image, is_raw: bool) -> tuple[np.ndarray, float]:
    """The rows of pixels, and the value of white. What is transparent is taken to lie on white.

    Raw pixels are a palette's indices, or else the brightness on the file's own scale.
    """
    ImageOps.exif_transpose(image, in_place=True)
    if image.mode == "F" or image.mode.startswith("I"):
        rows, white = np.asarray(image), 1 if image.mode == "F" else 65535
        is_keyed = "transparency" in image.info and not is_raw
        return np.where(rows == image.info["transparency"], white, rows) if is_keyed else rows, white
    if is_raw and image.mode in ("1", "P", "L"):
        return np.asarray(image), 1 if image.mode == "1" else 255
    if image.mode != "L" or "transparency" in image.info:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA")).convert("L")
    return np.asarray(image), 255


def deep_brightness(channels: np.ndarray) -> np.ndarray:
    """Of pixels of 16 bits in grey or colour, and perhaps with an opacity. Pillow would keep 8 bits."""
    grey = channels[..., :3] @ _LUMA if channels.shape[-1] > 2 else channels[..., 0]
    opacity = channels[..., -1] / 65535 if channels.shape[-1] % 2 == 0 else 1.0
    return np.rint(opacity * grey + (1 - opacity) * 65535)


def scaled(reading: Reading, white: float, request: Request) -> Reading:
    if request.raw or white == 1:
        return reading.noting("values as stored")
    return reading._replace(white=white).noting(f"brightness, with white = {white} taken as 1")


def read(path: Path, request: Request) -> Reading:
    with opened(path) as image:
        notes = ["its first frame"] if getattr(image, "is_animated", False) else []
        rows, white = _as_stored(path, image) if request.raw else pixels(image, False)
    return scaled(as_it_looks(rows, request), white, request).noting(*notes)


def _as_stored(path: Path, image: Image.Image) -> tuple[np.ndarray, float]:
    """Pillow rescales a file whose greatest value is not that of its own pixels, so that is undone."""
    with open(path, "rb") as file:
        header = file.read(_HEADER)
    if image.format == "PNG" and image.mode in ("RGB", "RGBA") and header[_PNG_DEPTH] == 16:
        deep = Image.fromarray(deep_brightness(imagecodecs.png_decode(path.read_bytes())).astype(np.uint16))
        deep.info["exif"] = image.getexif().tobytes()
        return pixels(deep, True)
    greatest = None
    if image.format == "PNG" and image.mode == "L":
        greatest = 2 ** header[_PNG_DEPTH] - 1
    elif image.format == "PPM" and image.mode not in ("1", "F"):
        greatest = int(re.sub(rb"#[^\r\n]*", b"", header).split()[3])
    rows, white = pixels(image, True)
    return (np.rint(rows * (greatest / white)), greatest) if greatest else (rows, white)
