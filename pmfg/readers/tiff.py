"""TIFF files: pictures, rasters of numbers, and stacks of either.

Unsigned pixels of up to 16 bits are a picture's brightness, unless the file is a GeoTIFF. All else is a number.
"""

import logging
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from pmfg.errors import InputError
from pmfg.readers import picture
from pmfg.readers.orientation import as_it_looks
from pmfg.readers.reading import Reading, Request, check_size

logging.getLogger("tifffile").addHandler(logging.NullHandler())  # A faulty file gets pmfg's one message.

_GREY = (tifffile.PHOTOMETRIC.MINISBLACK, tifffile.PHOTOMETRIC.MINISWHITE)
_DIRECT = (tifffile.PHOTOMETRIC.MINISBLACK, tifffile.PHOTOMETRIC.RGB)
_GEO_TAGS = ("ModelPixelScaleTag", "ModelTransformationTag", "GeoKeyDirectoryTag", "GDAL_NODATA")


def read(path: Path, request: Request) -> Reading:
    with tifffile.TiffFile(path) as file:
        first = file.pages.first
        check_size(first.shape)
        stack = [series for series in file.series if not series.keyframe.is_reduced and not series.keyframe.is_mask]
        if len({series.shape for series in stack}) != 1:
            raise InputError("its pages differ in size. Save one map, or a stack of equal pages.")
        check_size(stack[0].shape if len(stack) == 1 else (len(stack), *stack[0].shape))
        is_geo = any(tag in first.tags for tag in _GEO_TAGS)
        is_picture = first.dtype.kind in "bu" and first.bitspersample <= 16 and not is_geo
        # tifffile saves a volume of three or four slices as the colour planes of one page.
        in_planes = request.dimension == 3 and stack[0].axes == "SYX"
        if first.samplesperpixel > 1 and not in_planes and not (is_picture and first.photometric not in _GREY[1:]):
            raise InputError(
                f"each pixel holds {first.samplesperpixel} numbers. Save one band, or a volume as pages "
                '(in tifffile, with photometric="minisblack").'
            )
        is_mixed = is_picture and not in_planes and (first.photometric not in _GREY or first.samplesperpixel > 1)
        if is_mixed and request.raw and first.bitspersample == 16 and first.photometric in _DIRECT:
            channels = [np.moveaxis(series.asarray(), series.axes.index("S"), -1) for series in stack]
            pages = np.concatenate([picture.deep_brightness(each).reshape(-1, *each.shape[-3:-1]) for each in channels])
            pages, white = _upright(pages, first), 65535.0
        elif is_mixed:
            indices = [i for i, page in enumerate(file.pages) if not page.is_reduced]
            pages, white = _colours(path, indices, bool(request.raw))
        else:
            pages = np.concatenate([series.asarray().reshape(-1, *series.shape[-2:]) for series in stack])
            white = 2**first.bitspersample - 1 if is_picture else 1
            if is_picture and first.photometric == _GREY[1] and not request.raw:
                pages = white - pages
            pages = _upright(_without_gaps(pages, first), first)
    return picture.scaled(as_it_looks(pages[0] if len(pages) == 1 else pages, request), white, request)


def _colours(path: Path, indices: list[int], is_raw: bool) -> tuple[np.ndarray, float]:
    with picture.opened(path) as image:
        pages = []
        for index in indices:
            image.seek(index)
            pages.append(picture.pixels(image, is_raw))
    return np.array([rows for rows, _ in pages]), pages[0][1]


def _without_gaps(pages: np.ndarray, page: Any) -> np.ndarray:
    if "GDAL_NODATA" not in page.tags:
        return pages
    with np.errstate(over="ignore"):
        return np.where(pages == float(page.tags["GDAL_NODATA"].value.replace(",", ".")), np.nan, pages)


def _upright(pages: np.ndarray, page: Any) -> np.ndarray:
    """Follow the orientation tag, and a GeoTIFF's sign of y, so that the first row is the top."""
    turn = int(page.tags.valueof("Orientation", 1))
    pages = pages.swapaxes(1, 2) if turn > 4 else pages
    south_up = (
        page.tags.valueof("ModelPixelScaleTag", (1, 1))[1] < 0
        or page.tags.valueof("ModelTransformationTag", (0,) * 16)[5] > 0
    )
    return pages[:, :: -1 if (turn in (3, 4, 7, 8)) != south_up else 1, :: -1 if turn in (2, 3, 6, 7) else 1]
