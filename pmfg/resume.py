"""Where a run begins: from its directory's best sound file, from another solution, or from nothing."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pmfg.errors import InputError
from pmfg.parallel.layout import choose_layout
from pmfg.parallel.slab import Slab
from pmfg.parallel.transfer import resample
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.laws import TINY
from pmfg.solution import find_solution
from pmfg.solvers.method import Method
from pmfg.storage.directory import Directory, Saved
from pmfg.storage.header import Damaged
from pmfg.storage.reader import read_sound_field


class Resumed(NamedTuple):
    saved: Saved
    method: Method | None  # None if the file is a solution within the tolerance


def resume(game: DiscreteGame, directory: Directory, new_method: Callable[[], Method]) -> Resumed | None:
    """Damaged files are passed over, and noted in the directory."""

    def is_finished(saved: Saved) -> bool:
        attributes = saved.header.attributes
        return bool(attributes.get("converged")) and attributes["residual"] <= game.problem.solver.tolerance

    for saved in sorted(directory.saved, key=lambda item: not is_finished(item)):
        # A new method for each file, so that nothing read from a damaged one lives on.
        method = None if is_finished(saved) else new_method()
        try:
            if method and "state" in saved.header.attributes:
                method.restore(json.loads(saved.header.attributes["state"]), partial(read_sound_field, saved.path))
            else:
                guess = read_guess(game, saved)
                if method:
                    method.start(guess)
        except Damaged as error:
            directory.reject(saved, str(error))
        else:
            return Resumed(saved, method)
    return None


def find_start(game: DiscreteGame, path: Path) -> Saved:
    """The solution that --start-from names."""
    saved = Saved(*game.team.from_root(partial(find_solution, path)))
    grid = saved.header.problem.grid
    if grid.dimension != game.grid.dimension:
        raise InputError(f"--start-from: {saved.path} has {grid}. Give a solution with as many axes as grid.cells.")
    return saved


def read_guess(game: DiscreteGame, saved: Saved) -> tuple[np.ndarray, np.ndarray]:
    """A solution's rho and phi on the game's own slab."""
    target, grid = game.slab, saved.header.problem.grid
    source = target if grid == target.grid else Slab(game.team, grid, choose_layout(grid, game.team.size))

    def read(name: str, lag: int) -> np.ndarray:
        field = source.field()
        read_sound_field(saved.path, name, source, field, lag)
        return field if source is target else resample(source, field, target, lag)

    rho = read("rho", 1)
    if game.laws.singular:
        np.maximum(rho[1:-1], TINY, out=rho[1:-1])
    return rho, read("phi", 0)
