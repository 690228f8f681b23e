"""What a reader is asked, what it returns, and the checks that all readers share."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from pmfg.errors import InputError, suggest

MAX_VALUES = 2**28  # 2 GiB once decoded, as in 16384 x 16384 or 645 x 645 x 645

# Those of a map's pixels, along each axis on which they are uneven, as shares of the box's side.
Faces = Mapping[int, list[float]]
EVEN: Faces = {}


class Request(NamedTuple):
    """The box that the map is to cover, and the user's options."""

    box: tuple[tuple[float, float], ...]
    names: tuple[str, ...]  # of the grid's axes
    populations: tuple[str, ...] = ()  # the problem's
    dataset: str | None = None
    axes: tuple[str, ...] | None = None
    missing: float | None = None
    raw: bool | None = None
    decimal: str | None = None
    skip_rows: int | None = None
    skip_columns: int | None = None
    population: str | None = None

    @property
    def dimension(self) -> int:
        return len(self.box)


class Reading(NamedTuple):
    """An array with the axes x, y, z, NaN where a value is missing, and in words how the file was understood."""

    values: Any
    notes: tuple[str, ...] = ()
    white: float = 1.0  # the values are still to be divided by this
    is_by_population: bool = False  # It has a map for each, along a first axis.
    coordinates: tuple[Any, ...] = ()  # by axis: the cells' centres, or None if they are not given
    edges: tuple[Any, ...] = ()  # likewise the cells' faces, which only a graded solution gives
    faces: Faces = EVEN
    origin: "Origin | None" = None

    def noting(self, *notes: str) -> "Reading":
        return self._replace(notes=(*notes, *self.notes))


class Origin(NamedTuple):
    """A field of one of pmfg's own solutions, as it was saved. Unlike other maps, it is placed by its coordinates."""

    is_density: bool
    flaw: str | None  # why the solution cannot be relied on
    saved: Reading = Reading(None)
    steady_density: Reading | None = None  # that goes with a stationary phi
    missing: float | None = None  # the user's value for where it has none


def check_size(shape: Sequence[int]) -> None:
    """Call this with the shape that a file's header gives, before reading the values."""
    if math.prod(map(int, shape)) > MAX_VALUES:
        raise InputError(
            f"it holds {' x '.join(map(str, shape))} values, and the limit is {MAX_VALUES:,} (2 GiB once decoded). "
            "Average it down to about the grid's own size, and save it again."
        )


def check_bytes(size: int) -> None:
    """For text, which has no header to give its shape."""
    if size > 8 * MAX_VALUES:
        raise InputError(
            f"it holds {size / 2**30:.1f} GiB of text, and the limit is 2 GiB. Save it as .npy, or with fewer values."
        )


def choose(names: Sequence[str], wanted: str | None, kind: str = "dataset") -> str:
    """The one of a file's arrays that the user named, or its only one."""
    if not names:
        raise InputError(f"it holds no {kind} of numbers. Save the map in it.")
    if wanted is None and len(names) > 1:
        raise InputError(f'it holds the {kind}s {list(names)}. Name one: {{file = "...", dataset = "NAME"}}.')
    if wanted is not None and wanted not in names:
        raise InputError(f"it has no {kind} {wanted}. {suggest(wanted, names)}")
    return wanted or names[0]
