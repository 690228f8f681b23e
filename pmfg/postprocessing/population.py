"""What users are given of one population, derived from rho and phi a slice at a time."""

from functools import cached_property, partial

import numpy as np

from pmfg.parallel.series import Series
from pmfg.postprocessing.costs import CostBreakdown
from pmfg.postprocessing.tallies import Tallies
from pmfg.problem.datasets import control_datasets
from pmfg.problem.floor_plan import SOLID
from pmfg.problem.keys import tree
from pmfg.problem.model import has_own_motion, is_joint
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.laws.steering import ProximalTerm
from pmfg.scheme.motion import EXCESS, FLUX, VELOCITY, WORK, derived, find_control, with_proximal
from pmfg.scheme.residual import measure
from pmfg.scheme.terms.term import Solved

_SAMPLED = 16


class PopulationOutputs:
    """Made collectively. `w` is the method's own flux, if it has one, and `proximal` the term that gave it, if any.

    `gauge` is taken from the phi of an ergodic game, which is free by a constant. If it is `to_be_written`, the slices
    of a game with a saved velocity are derived once and kept, in memory that the solver has freed.
    """

    def __init__(
        self,
        game: DiscreteGame,
        rho: np.ndarray,
        phi: np.ndarray,
        w: np.ndarray | None = None,
        proximal: ProximalTerm | None = None,
        gauge: float = 0.0,
        to_be_written: bool = False,
    ) -> None:
        slab, grid = game.slab, game.grid
        self.game, self.rho, self.phi = game, rho, phi
        # A few that stand for all, with the last among them.
        self.sampled_steps: list[int] = np.unique(np.linspace(grid.steps - 1, 0, _SAMPLED).round().astype(int)).tolist()
        self._model = with_proximal(game.model, proximal)
        self._slices: dict[int, np.ndarray] = {}
        self._keeps_slices = to_be_written and saves_velocity(game)
        fields = game.fields(rho, phi)
        self._fields, self._w = fields._replace(given_cost=fields.given_cost.copy()), w
        last = fields.closing.carrier if game.model.closes_by_mean else rho[-2]
        self.terminal = game.formulas.evaluate(game.model.costs.terminal, 1, last)[0]
        self.terminal += sum(term.terminal_value(self._solved()) for term in game.terms)
        if not slab.is_last:
            self.terminal[:] = 0
        game.keep_free(self.terminal)
        free_constant = sum(term.free_constant(self.terminal) for term in game.terms)
        shifts = np.full(2, gauge) if grid.is_stationary else game.standing_cost(0.0, free_constant)
        self.levels = game.levels(rho) - shifts  # what the user's phi has more than the solver's
        self._keeps_relative = any(game.level)
        if shifts.any() and not self._keeps_relative:  # Taking them away may round off digits that the flux needs.
            shifted = measure(game, rho, phi - np.pad(shifts[slab.times], 1)[:, None], slab.field())
            self._keeps_relative = not shifted.worst <= game.problem.solver.tolerance
            game.fields(rho, phi)

        self._work, self._exit_costs = np.zeros((2, len(slab.times)))
        rates = np.zeros((len(game.problem.exits), grid.steps + 1))
        for k, step in enumerate(slab.times, 1):
            self._work[k - 1] = slab.inner(slab.weighed(self._derived(k)[WORK])).sum()
            if game.floor:
                leaving = game.floor.outflow(self.motion(k)[1], fields.moving[k], game.noise.on_slice(k), k)
                rates[:, step + 1], self._exit_costs[k - 1] = leaving
        self.kinetic_cost = float(game.comm.sum(self._work.sum())[0]) * grid.cell_volume * grid.dt
        self.mass = np.append(game.mass, slab.integrals(rho))
        self.outflow = game.comm.sum(rates).cumsum(axis=1) * grid.dt
        self.tallies = Tallies(self.mass, self.outflow) if game.floor or game.source else None
        self.imbalance = self.mass[1:] + self.outflow[:, 1:].sum(axis=0) - game.mass - game.arrivals

    @cached_property
    def paid(self) -> dict[str, float]:
        """By the whole crowd, in its parts. It is collective."""
        breakdown = CostBreakdown(self.game, self._fields, self._solved())
        for k, (work, exit_cost) in enumerate(zip(self._work, self._exit_costs, strict=True), 1):
            breakdown.add_step(k, work, exit_cost)
        return breakdown.sums(self.terminal + self.levels[-1])

    def _solved(self) -> Solved:
        return Solved(self.game.model, self._fields.rho, lambda k: self._derived(k)[EXCESS])

    def _derived(self, k: int) -> np.ndarray:
        if k not in self._slices:
            if not self._keeps_slices:
                self._slices.clear()
            self._slices[k] = derived(self.game.slab, self._model, self._fields, k)
        return self._slices[k]

    def motion(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """On a local slice: the velocity by axis, and the flux by side."""
        values = self._derived(k)
        return values[VELOCITY:][: self.game.grid.dimension], values[FLUX:] if self._w is None else self._w[:, k]

    def velocities_on_level_ground(self) -> list[tuple[int, np.ndarray]]:
        """Those that agents would have if phi were level, on the first and last local slices. It is collective."""
        game, level = self.game, self.game.fields(self.rho, self.game.slab.field())
        slices = {step - game.slab.times.start + 1 for step in (0, game.grid.steps - 1) if step in game.slab.times}
        found = [(k, derived(game.slab, game.model, level, k)[VELOCITY:]) for k in sorted(slices)]
        game.fields(self.rho, self.phi)
        return found

    def _control(self, axis: int, step: int) -> np.ndarray:
        slab, out = self.game.slab, np.zeros((1, self.game.slab.size))
        find_control(slab.long_rows, self._model, (step - slab.times.start + 1, axis, 0, 0.0), self._fields, out)
        return slab.inner(np.where(self.game.formulas.free, out[0], np.nan))

    def series(self) -> dict[str, Series]:
        game, slab, steps = self.game, self.game.slab, self.game.grid.steps
        first, times = slab.times.start, slab.times
        exits = [  # those that are regions of this slab
            (is_exit, tree(game.problem, f"exits.{name}.cost"))
            for number, name in enumerate(game.problem.exits, 1)
            if game.floor and (is_exit := game.floor.kinds == number).any()
        ]

        def rho(index: int) -> np.ndarray:
            return slab.inner(self._fields.rho[index - first] if index else game.start.values)

        def relative_phi(index: int) -> np.ndarray:
            values = self._fields.phi[index - first + 1] if index < steps else self.terminal
            if game.floor:
                values = np.where(game.floor.kinds == SOLID, np.nan, values)
                for is_exit, cost in exits:
                    values = np.where(is_exit, game.formulas.slice_at(cost, game.grid.times[index]), values)
            return slab.inner(values)

        def phi(index: int) -> np.ndarray:
            return relative_phi(index) + self.levels[index]

        def flux(index: int) -> np.ndarray:
            k = index - first + 1
            return slab.inner(self.motion(k)[1] if self._w is None else self._w[:, k])

        def velocity(index: int) -> np.ndarray:
            return slab.inner(self.motion(index - first + 1)[0])

        series = {
            "rho": Series(slab, (), steps + 1, range(first + 1 - slab.is_first, times.stop + 1), rho),
            "phi": Series(slab, (), steps + 1, range(first, times.stop + slab.is_last), phi),
            "flux": Series(slab, (2 * game.grid.dimension,), steps, times, flux),
        }
        if saves_velocity(game):
            series["velocity"] = Series(slab, (game.grid.dimension,), steps, times, velocity)
        for name, keys in game.problem.controls.items():
            axis = game.grid.axes.index(keys.axis)
            series[control_datasets(game.problem)[name]] = Series(slab, (), steps, times, partial(self._control, axis))
        if self._keeps_relative:
            series["phi_relative"] = series["phi"]._replace(at=relative_phi)
        for term in game.terms:
            series |= term.results(self._solved())
        return series


def saves_velocity(game: DiscreteGame) -> bool:
    """The flux does not give it at second order, on graded cells, or beside an exit.

    Drifts and controls act in empty cells too.
    """
    problem = game.problem
    return (
        game.grid.order == 2
        or bool(problem.exits)
        or has_own_motion(problem)
        or is_joint(problem)
        or game.slab.is_graded
    )
