"""What users are given, derived from rho and phi a slice at a time."""

import numpy as np

from pmfg.parallel.series import Series
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.operators import slice_control
from pmfg.scheme.residual import slice_excess


class Outputs:
    """Made collectively."""

    def __init__(self, game: DiscreteGame, rho: np.ndarray, phi: np.ndarray, w: np.ndarray | None = None) -> None:
        self._game, self._rho, self._phi, self._w = game, rho, phi, w
        slab, grid = game.slab, game.grid
        slab.fill(phi)
        self._interaction = game.interaction(rho).copy()
        self.terminal = self._terminal_value()
        # With both ends fixed, phi is free by a constant. It is chosen so that the final crowd pays 0 on average.
        self._offset = game.integral(self.terminal * game.final, slab.is_last) / game.mass

        masses = game.masses(rho)
        self.mass_error = float(np.abs(masses - game.mass).max() / game.mass)
        self.levels = game.level.by_time(masses, grid.dt)
        work = sum(slab.inner(rho[k] * self._control(k)[0]).sum() for k in range(1, len(slab.times) + 1))
        work = float(game.team.sum(work)[0]) * grid.cell_volume * grid.dt
        self.kinetic_cost = (game.laws.beta - 1) * work  # L = (beta - 1) H

    def series(self) -> dict[str, Series]:
        game, slab, steps = self._game, self._game.slab, self._game.grid.steps
        first, times = slab.times.start, slab.times

        def rho(index: int) -> np.ndarray:
            return slab.inner(self._rho[index - first] if index else game.initial)

        def relative_phi(index: int) -> np.ndarray:
            return slab.inner(self._phi[index - first + 1] if index < steps else self.terminal) - self._offset

        def phi(index: int) -> np.ndarray:
            return relative_phi(index) + self.levels[index]

        def flux(index: int) -> np.ndarray:
            k = index - first + 1
            return slab.inner(self._control(k)[1:] * self._rho[k] if self._w is None else self._w[:, k])

        series = {
            "rho": Series(slab, (), steps + 1, range(first + 1 - slab.is_first, times.stop + 1), rho),
            "phi": Series(slab, (), steps + 1, range(first, times.stop + slab.is_last), phi),
            "flux": Series(slab, (2 * game.grid.dimension,), steps, times, flux),
        }
        if any(game.level):
            series["phi_relative"] = series["phi"]._replace(at=relative_phi)
        if game.laws.capped:
            series["pressure"] = Series(slab, (), steps, times, lambda k: slab.inner(self._pressure(k - first + 1)))
        return series

    def _control(self, k: int) -> np.ndarray:
        game = self._game
        control = np.zeros((1 + 2 * game.grid.dimension, game.slab.size))
        slice_control(game.slab.frame, game.laws, k, self._rho, self._phi, control)
        return control

    def _excess(self, k: int) -> np.ndarray:
        """A* phi + H less every cost."""
        game, excess = self._game, np.zeros(self._game.slab.size)
        slice_excess(
            game.slab.frame,
            game.laws._replace(weighted=False, sparse=0.0),
            k,
            self._rho,
            self._phi,
            self._interaction,
            excess,
        )
        return excess

    def _pressure(self, k: int) -> np.ndarray:
        """The part of the excess that the cap accounts for. Under a final density, phi(T) takes it all."""
        game = self._game
        if game.laws.planning and k == game.slab.frame.last:
            return np.zeros(game.slab.size)
        room = game.evaluate(game.laws.cap, k, 0.0)[0] - self._rho[k]
        return np.maximum(self._excess(k) - game.laws.gap_price * room, 0.0)

    def _terminal_value(self) -> np.ndarray:
        """phi(T): the terminal cost, or the price that brings about the final density."""
        game, slab = self._game, self._game.slab
        nonlocal_part = np.zeros(slab.size)
        if "terminal_kernel" in game.kernels:
            cost = slab.field()
            game.kernels["terminal_kernel"].add(self._rho, cost)
            nonlocal_part = cost[-2] * game.grid.dt
        if not slab.is_last:
            return np.zeros(slab.size)
        if game.laws.planning:
            return self._excess(slab.frame.last) * game.grid.dt
        return game.evaluate(game.laws.terminal, 1, self._rho[-2])[0] + nonlocal_part
