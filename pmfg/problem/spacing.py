"""Where the faces and the nodes of one axis lie.

With n cells and the grading G, face i lies at the share G(i / n) of the side, and node i at G((i + 1/2) / n). An even
axis has G(s) = s. On a periodic one everything lies half a cell lower, so that the first node is at the lower end.
"""

import functools
from typing import Any

import numpy as np

from pmfg.errors import InputError
from pmfg.problem.formula import Node, evaluate

SHARE = "s"  # a grading's variable
_ROUNDING = 1e-9  # by which a grading may miss 0 and 1
_PROBES = 1024
_LEAST_WIDTH = 1e-14  # of the coordinates' size
_FIX = 'Give a formula that rises from 0 to 1, such as "s^2".'


class Spacing:
    """A position counts cells from the first node. The arrays are shared, and must not be changed.

    Attributes:
        shares: of the side, below each face.
        widths: of the cells, over their mean.
        gaps: across each face, from node to node, over the mean width. Beyond a wall lies the node's mirror image.
    """

    def __init__(self, count: int, lower: float, side: float, is_walled: bool, grading: Node | None) -> None:
        self.count, self.grading, self.mean_width = count, grading, side / count
        self._lower, self._side, self._offset = lower, side, 0.5 * is_walled
        if grading is None:
            self.shares = (np.arange(count + 1) + self._offset - 0.5) / count
            self.widths, self.gaps = np.ones(count), np.ones(count + 1)
        else:
            halves = _shares_at(grading, 2 * count)
            self._shares = np.pad(halves, 2, "reflect", reflect_type="odd")  # at every half position from -3/2
            self.shares, self.widths = halves[::2], np.diff(halves[::2]) * count
            self.gaps = np.diff(self._shares[1::2]) * count
        self.nodes, self.faces = self.at(np.arange(count)), self.at(np.arange(count + 1) - 0.5)
        if grading and not (np.diff(self.faces) > _LEAST_WIDTH * np.abs(self.faces[1:])).all():
            raise InputError(
                f"grid.grading: on {count} cells the narrowest is too thin for double precision to tell its two faces "
                "apart. Grade more gently, or use fewer cells."
            )

    def at(self, positions: Any) -> np.ndarray:
        """The coordinates, by straight lines between nodes and faces."""
        if self.grading is None:
            return np.asarray(self._lower + (positions + self._offset) * self.mean_width)
        return self._lower + self._side * np.interp(positions, np.arange(len(self._shares)) / 2 - 1.5, self._shares)

    def position_of(self, coordinates: Any) -> np.ndarray:
        shares = (coordinates - self._lower) / self._side
        if self.grading is None:
            return np.asarray(shares * self.count - self._offset)
        return np.interp(shares, self._shares, np.arange(len(self._shares)) / 2 - 1.5)

    def within_cells(self, positions: Any) -> np.ndarray:
        """As `at`, but evenly through each cell from face to face, as an average over it needs."""
        return np.interp(positions, np.arange(self.count + 1) - 0.5, self.faces)


spacing_of = functools.lru_cache(maxsize=256)(Spacing)


def _shares_at(grading: Node, parts: int) -> np.ndarray:
    """At the ends of so many equal parts."""
    s = np.arange(parts + 1) / parts
    shares = evaluate(grading, {SHARE: s}) + 0 * s
    for end in (0, -1):
        if not abs(shares[end] - s[end]) <= _ROUNDING:
            raise InputError(f"grid.grading: it is {shares[end]:.6g} at s = {s[end]:g}. {_FIX}")
    shares = (shares - shares[0]) / (shares[-1] - shares[0])
    if len(faults := np.flatnonzero(~(np.diff(shares) > 0))):
        raise InputError(f"grid.grading: it does not rise near s = {s[faults[0]]:.3g}. {_FIX}")
    return shares


def check_grading(grading: Node) -> None:
    """Between the cells' faces too, since other grids will be made from it."""
    s = np.arange(_PROBES + 1) / _PROBES
    if len(faults := np.flatnonzero(~(np.diff(evaluate(grading, {SHARE: s}) + 0 * s) >= 0))):
        raise InputError(f"grid.grading: it does not rise near s = {s[faults[0]]:.3g}. {_FIX}")
