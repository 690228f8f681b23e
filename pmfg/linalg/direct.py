"""Factorising a sparse matrix with a few dense rows and columns. It is solved as

    | K  B |
    | C  D |

by the factors of K, and the Schur complement D - C K^-1 B.
"""

from importlib import import_module
from typing import Any, NamedTuple, Protocol

import numpy as np

_WIDEST_BAND = 48  # Up to this LAPACK's banded elimination is faster than SuperLU's.


def load_libraries() -> None:
    """SciPy's solvers are slow to import, so a game that needs none does without."""
    import_module("scipy.sparse.linalg")


class Entries(NamedTuple):
    """Those in the same place add up."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class Factorisation(Protocol):
    """Each rank finds the solution at the unknowns `own`, from the whole right-hand side."""

    own: Any
    has_pivots: bool

    def solve(self, right: np.ndarray) -> np.ndarray: ...

    def total(self, values: np.ndarray) -> np.ndarray:
        """A sum over all the unknowns, from that over the own ones."""


class Factors:
    """On one process. Those of a wide matrix have no pivots off the diagonal, which would spoil its ordering."""

    own = slice(None)

    def __init__(self, size: int, entries: Entries) -> None:
        from scipy.linalg import lapack
        from scipy.sparse import csc_array, linalg

        rows, columns, values = entries
        offsets = rows - columns
        self._widths = below, above = max(int(offsets.max()), 0), max(-int(offsets.min()), 0)
        self.has_pivots = max(below, above) <= _WIDEST_BAND
        if self.has_pivots:
            height = 2 * below + above + 1
            band = np.bincount(columns * height + offsets + (below + above), values, size * height).reshape(
                size, height
            )
            self._band, self._pivots, self._is_singular = lapack.dgbtrf(band.T, below, above, overwrite_ab=True)
            return
        matrix = csc_array((values, (rows, columns)), shape=(size, size))
        matrix.eliminate_zeros()
        try:
            self._lu = linalg.splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
            self._is_singular = False
        except RuntimeError:
            self._is_singular = True

    def solve(self, right: np.ndarray) -> np.ndarray:
        """For one or several right-hand sides. It is NaN if the matrix is singular."""
        from scipy.linalg import lapack

        if self._is_singular:
            return right * np.nan
        return (
            lapack.dgbtrs(self._band, *self._widths, right, self._pivots)[0]
            if self.has_pivots
            else self._lu.solve(right)
        )

    def total(self, values: np.ndarray) -> np.ndarray:
        return values


class Bordered:
    """[[K, B], [C, D]], by the Schur complement.

    B's columns and C's rows are each given as the indices of those that are not 0, and a row of values for each.
    """

    def __init__(
        self,
        factors: Factorisation,
        columns: tuple[np.ndarray, np.ndarray],
        rows: tuple[np.ndarray, np.ndarray],
        corner: np.ndarray,
    ) -> None:
        self.factors, self._acting, self._answering, self._rows = factors, columns[0], rows[0], rows[1][:, factors.own]
        self._responses = factors.solve(columns[1].T) if len(self._acting) else columns[1].T[factors.own]
        self._schur = self._inverse = corner
        self._schur[self._answering[:, None], self._acting] -= factors.total(self._rows @ self._responses)
        self._is_held = np.zeros(len(corner), bool)

    def hold(self, is_held: np.ndarray) -> None:
        """These scalars are to equal their right-hand sides. This must come before `solve`."""
        self._is_held = is_held
        try:
            self._inverse = np.linalg.inv(np.where(is_held[:, None], np.eye(len(is_held)), self._schur))
        except np.linalg.LinAlgError:
            self._inverse = self._schur * np.nan

    def solve(self, right: np.ndarray, scalars: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, felt = self.factors.solve(right), np.zeros(len(scalars))
        felt[self._answering] = self.factors.total(self._rows @ x)
        scalars = self._inverse @ (scalars - ~self._is_held * felt)
        whole = np.zeros(len(right))
        whole[self.factors.own] = x - self._responses @ scalars[self._acting]
        return self.factors.total(whole), scalars
