"""The solution that users hold: its fields and results, with their figures."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from pmfg.analysis.solution_data import SolutionData
from pmfg.readers.hdf5 import open_hdf5
from pmfg.storage.solution_file import find_solution
from pmfg.values import expect

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation


class Solution(SolutionData):
    """The result of `solve` or `load`.

    `rho` and `phi` have the shape (steps + 1, *cells). `flux` has (2 dimension, steps, *cells): the
    forward and backward parts along each axis. `pressure` has (steps, *cells), or is None without
    a cap. `controls` holds one of that shape for each name. Each behaves as a NumPy array does,
    and only what is indexed is read or gathered.

    With `populations`, each field has a first axis for them. A stationary game's have no axis of
    time, and its `t` is None. `aggregates` holds the aggregates and the prices, at the times `t`.
    """

    def plot(
        self,
        field: str | Sequence[str] = "rho",
        *,
        times: Any = None,
        population: str | None = None,
        ax: Any = None,
        **options: Any,
    ) -> Any:
        """Draw with Matplotlib, and return the Axes, or an array of them.

        Args:
            field: "rho", "phi", "pressure" or a control; or "marginals", "mass", "history", an aggregate or a price;
                or a list of these.
            times: one or several; by default five, or as many as there are axes. "all" draws a game in 1D whole.
            population: draw this one alone.
            ax: where to draw, in place of a new figure.
            options: `figsize`, `cmap`, `vmin`, `vmax`, `norm`; `colorbar`, `legend`, `arrows` and `scenery`, which
                are True; `plane` beyond 2D, such as "xz" or "x,u"; a count of `agents` and their `seed`. Any other
                goes to Matplotlib's `imshow` or `plot`.
        """
        from pmfg.plotting.plot import plot

        return plot(self, field, times, population, ax=ax, **options)

    def animate(
        self, field: str = "rho", *, times: Any = None, population: str | None = None, ax: Any = None, **options: Any
    ) -> "FuncAnimation":
        """A field at 40 times, or at the given ones. The options are those of `plot`, and `fps`."""
        from pmfg.plotting.plot import animate

        return animate(self, field, times, population, ax=ax, **options)

    def __getstate__(self) -> dict[str, Any]:
        """A stored solution is pickled with its fields, as one in memory is, so the copy needs no file."""
        if self._path is None:
            return vars(self)
        if not self._file:
            with load(self._path) as reopened:
                return reopened.__getstate__()
        held = Solution(self._header, {name: field[()] for name, field in self._fields.items()})
        return vars(held) | {"costs": self.costs}


def load(path: str | os.PathLike[str]) -> Solution:
    """Open a solution.h5, or the directory that holds one. The fields stay on disk until they are indexed."""
    expect("path", path, str | os.PathLike, "the path of a solution.h5, or of its directory")
    file, header = find_solution(path, with_maps=True)
    return Solution(header, open_hdf5(file))
