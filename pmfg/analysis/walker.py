"""Moving agents through a floor plan, one face at a time, so that none passes a wall or an exit."""

from collections.abc import Iterator

import numpy as np

from pmfg.problem.floor_plan import FREE, SOLID, FloorPlan


class Walker:
    """On a periodic axis its places and cells count on past the seam."""

    def __init__(self, plan: FloorPlan, cells: np.ndarray) -> None:
        self._plan, self._cells = plan, cells.copy()
        self.is_inside = np.ones(len(cells), bool)

    def walk(self, places: np.ndarray, moves: np.ndarray) -> Iterator[np.ndarray]:
        """Along straight lines, which reflect at solid cells and end at exits. It gives the places at each face."""
        grid, places, moves = self._plan.grid, places.copy(), moves.copy()
        agents = np.flatnonzero(self.is_inside)
        while len(agents):
            move, signs = moves[agents], np.sign(moves[agents]).astype(int)
            faces = [grid.spacing(axis).at(each) for axis, each in enumerate((self._cells[agents] + signs / 2).T)]
            gaps = np.column_stack(faces) - places[agents]
            shares = np.divide(gaps, move, out=np.full(move.shape, np.inf), where=signs != 0)
            axes, share = shares.argmin(axis=1), shares.min(axis=1).clip(0, 1)
            places[agents] += share[:, None] * move
            moves[agents] *= 1 - share[:, None]
            steps = (signs * (np.arange(grid.dimension) == axes[:, None]))[share < 1]
            agents, axes = agents[share < 1], axes[share < 1]
            beyond = self._plan.kinds[tuple((self._cells[agents] % grid.cells + steps + 1).T)]
            self._cells[agents] += steps * (beyond == FREE)[:, None]
            moves[agents, axes] *= np.where(beyond == SOLID, -1, 1)
            self.is_inside[agents[beyond > 0]] = False
            agents = agents[beyond <= 0]
            yield places.copy()
