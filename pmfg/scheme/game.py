"""A problem on one slab of a grid: its data sampled and checked, and its laws compiled."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from pmfg.compiled.cache import kernel
from pmfg.compiled.function import Function, evaluate
from pmfg.compiled.rows import at
from pmfg.errors import InputError
from pmfg.parallel.slab import Frame, Slab
from pmfg.problem.formula import RHO, ZERO, Node, names_in, split_constant
from pmfg.problem.model import Problem, formula_keys, tree
from pmfg.scheme.model import Laws
from pmfg.scheme.sampling.formulas import Sampler
from pmfg.scheme.terms.kernel import Convolution
from pmfg.scheme.units import Cost, Level, Stakes, Survey, Units, cost_unit, stake_limit

# How closely two masses must agree to be taken as equal, beyond the errors of their quadrature.
_SAME_MASS = 1e-6
# Under a final density, phi loses its meaning where the crowd is thinner than this share of its mean.
_SPARSE = 0.01
_COSTS = ("game.running_cost", "game.terminal_cost")


def congestion_law(problem: Problem) -> Node:
    """c(rho), without the speed."""
    law = problem.hamiltonian
    if law.congestion is not None:
        return tree(problem, "hamiltonian.congestion")
    crowd = Node("add", (RHO, Node("number", value=law.epsilon)))
    return Node("power", (crowd, Node("number", value=law.alpha)))


class Quadrature(NamedTuple):
    """How a density's formula was integrated."""

    peak: float  # before any scaling
    error: float  # as a share of the mass
    place: str  # of the largest error, on the ranks that hold it


class DiscreteGame:
    """Made collectively.

    The slab's grid may be coarser than the problem's; the game on the problem's own is then the `original`, whose
    mass, units and level this one shares. Without `adaptive`, densities are integrated as in format 1.
    """

    mass: float
    units: Units
    level: Level

    def __init__(
        self, problem: Problem, slab: Slab, original: "DiscreteGame | None" = None, adaptive: bool = True
    ) -> None:
        self.problem, self.slab, self.grid, self.team = problem, slab, slab.grid, slab.team
        game = problem.game
        self._functions: list[Function] = []
        self.sampler = Sampler(problem, slab)
        self.quadrature: dict[str, Quadrature] = {}
        wanted = original.mass if original else 1.0 if game.normalize else None
        self.initial, self.mass = self._density("game.initial_density", wanted, adaptive)
        self.mean_density = self.mass / math.prod(self.grid.sides)
        self.final = self._final_density(wanted is not None, adaptive)
        self.peak_density = float(self.team.max(max(self.initial.max(), self.final.max()))[0])
        self.ends_empty = game.final_density is not None and bool(self.team.max(not slab.inner(self.final).all())[0])
        self.kernels = {
            key: Convolution(problem, slab, key, getattr(original.level, key) if original else None)
            for key in ("running_kernel", "terminal_kernel")
            if getattr(game, key) is not None
        }
        self._interaction = slab.field() if self.kernels else np.zeros((0, 0))

        with self.team.agree():
            law = congestion_law(problem)
            if problem.hamiltonian.speed is not None:
                slowness = Node("divide", (Node("number", value=1.0), tree(problem, "hamiltonian.speed")))
                law = Node("multiply", (law, slowness))
            self.zero, congestion = self.compile(ZERO), self.compile(law)
            cap = self.zero if game.max_density is None else self.compile(tree(problem, "game.max_density"), lag=1)
            self._functions.append(final := Function(Node("name", value="final"), (), lambda _: self.final))
            constants, rests = zip(
                *[split_constant(tree(problem, key), problem.parameters) for key in _COSTS], strict=True
            )
            costs = [Function(rest, problem.parameters, self.sampler.tabulate, shiftable=True) for rest in rests]
            self._functions += costs
        self.units, self.level, shifts = (
            (original.units, original.level, original._shifts)
            if original
            else self._measure(congestion, cap, list(zip(costs, constants, strict=True)))
        )
        self._shifts: list[float] = shifts
        for cost, shift in zip(costs, shifts, strict=True):
            cost.shift(shift)
        self.laws = Laws(
            nu=game.viscosity,
            beta=problem.hamiltonian.beta,
            units=self.units,
            congestion=congestion,
            running=costs[0].table,
            terminal=costs[1].table,
            cap=cap,
            final=final.table,
            capped=game.max_density is not None,
            planning=game.final_density is not None,
            singular=False,
            weighted=False,
            sparse=_SPARSE * self.mean_density if game.final_density is not None else 0.0,
            gap_price=self.units.cost / self.units.time / self.units.density,
        )
        singular, weighted = (bool(flag) for flag in self.team.max(self._behaviour_when_empty()))
        self.laws = self.laws._replace(singular=singular or weighted, weighted=weighted)

    @np.errstate(all="ignore")  # Laws that are not finite are refused afterwards, by key and place.
    def _measure(
        self, congestion: np.ndarray, cap: np.ndarray, costs: list[tuple[Function, float]]
    ) -> tuple[Units, Level, list[float]]:
        """The units, the level, and what must be added to each local cost, whose constant has been split off."""
        problem, grid, density = self.problem, self.grid, self.mean_density

        def values(table: np.ndarray, k: int, rho: float) -> np.ndarray:
            return self.slab.inner(self.evaluate(table, k, rho)[0])

        def survey(table: np.ndarray, key: str, duration: float) -> Survey:
            names = names_in(tree(problem, key)) if key in formula_keys(problem) else set()
            cost = Cost(partial(values, table), self.slab.times if "t" in names else None, "rho" in names, duration)
            return Survey(self.slab, cost, density, self.peak_density)

        length = max(
            side for side, count in zip(grid.sides, grid.cells, strict=True) if count > 1 or max(grid.cells) == 1
        )
        least_c = survey(congestion, "hamiltonian.speed", 1.0).lowest
        least_c = least_c if least_c > 0 else 1.0
        limit = stake_limit(length, grid.horizon, least_c, problem.hamiltonian.beta)
        stakes, levels, shifts = [], [], []
        for (function, constant), key, duration in zip(costs, _COSTS, (grid.horizon, 1.0), strict=True):
            cost = survey(function.table, key, duration)
            stake, is_dwarfed = cost.survey(limit, constant + cost.lowest)
            is_dwarfed &= math.isfinite(constant)
            stakes.append(stake)
            levels.append(constant + cost.lowest if is_dwarfed else 0.0)
            shifts.append(-cost.lowest if is_dwarfed else constant)
        for key, kernel_ in self.kernels.items():
            size = kernel_.norm * density * (grid.dt if key == "terminal_kernel" else grid.horizon)
            stakes.append(Stakes(min(size, limit), size))
        is_squeezed = problem.game.max_density and survey(cap, "game.max_density", 1.0).lowest < self.peak_density
        if problem.game.final_density is not None or is_squeezed:  # Then the crowd moves whatever the costs.
            stakes.append(Stakes(limit, limit))
        level = Level(*levels, **{key: kernel_.level for key, kernel_ in self.kernels.items()})
        return Units(length, grid.horizon, density, least_c, cost_unit(limit, stakes)), level, shifts

    def compile(self, formula: Node, lag: int = 0) -> np.ndarray:
        """The table of a formula, valid while this game lives."""
        self._functions.append(Function(formula, self.problem.parameters, partial(self.sampler.tabulate, lag=lag)))
        return self._functions[-1].table

    def evaluate(self, table: np.ndarray, k: int, rho: np.ndarray | float) -> np.ndarray:
        """A function and its derivative on slice k, for a slice of densities or a single one."""
        out = np.zeros((2, self.slab.size))
        _evaluate_slice(self.slab.frame, table, k, rho + out[0], out)
        return out

    def slices_of(self, *keys: str) -> range:
        """The local slices that show all there is to see of these formulas."""
        timed = any("t" in names_in(tree(self.problem, key)) for key in keys)
        return range(1, 1 + (len(self.slab.times) if timed else self.slab.active))

    def integral(self, values: np.ndarray, counts: bool) -> float:
        """The integral of a slice over the box, taken on the time slab for which `counts` is true."""
        return float(self.team.sum(self.slab.inner(values).sum() if counts else 0.0)[0]) * self.grid.cell_volume

    def masses(self, rho: np.ndarray) -> np.ndarray:
        """The mass at the end of each step."""
        sums = np.zeros(self.grid.steps)
        sums[self.slab.times] = [values.sum() for values in self.slab.own(rho)]
        return self.team.sum(sums) * self.grid.cell_volume

    def remove_level(self, rho: np.ndarray, phi: np.ndarray) -> None:
        """Turn the user's phi into the solver's."""
        phi[1:-1] -= self.level.by_time(self.masses(rho), self.grid.dt)[self.slab.times, None]

    def root_mean(self, *sums: float) -> list[float]:
        """Root-mean-square values from each rank's sums of squares."""
        return [math.sqrt(total / self.grid.size) for total in self.team.sum(sums)]

    def close_balance(self, rho: np.ndarray, balance: np.ndarray) -> None:
        """Complete A rho + B w with what crosses the slab's faces, rho_0 included."""
        slab = self.slab
        slab.fold(balance)
        before = slab.before(rho)
        slab.inner(balance[1])[...] -= slab.inner(self.initial if before is None else before) / self.grid.dt

    def interaction(self, rho: np.ndarray) -> np.ndarray:
        """The nonlocal cost of a field, valid until the next call; an empty array if there is none."""
        if self.kernels:
            self._interaction[:] = 0
            for convolution in self.kernels.values():
                convolution.add(rho, self._interaction)
        return self._interaction

    def _density(self, key: str, wanted: float | None, adaptive: bool) -> tuple[np.ndarray, float]:
        slab, (values, errors) = self.slab, self.sampler.density(key, adaptive)
        with np.errstate(over="ignore"):
            mass, error = (self.integral(each, slab.is_first) for each in (values, errors))
        if not 1e-200 < mass < 1e200:
            fault = "has no mass on this grid" if mass < 1 else "is too large to add up"
            raise InputError(f"{key}: the density {fault}. Change the formula, or refine grid.cells.")
        peak, worst = self.team.max([values.max(), errors.max()])
        places = np.argwhere((slab.inner(errors) == worst) & (worst > 0))
        self.quadrature[key] = Quadrature(peak, error / mass, self.sampler.place(places[0]) if len(places) else "")
        return (values, mass) if wanted is None else (values * (wanted / mass), wanted)

    def _final_density(self, rescale: bool, adaptive: bool) -> np.ndarray:
        if self.problem.game.final_density is None:
            return np.zeros(self.slab.size)
        values, mass = self._density("game.final_density", None, adaptive)
        allowed = _SAME_MASS + sum(one.error for one in self.quadrature.values())
        if not rescale and abs(mass - self.mass) > allowed * self.mass:
            raise InputError(
                f"game.final_density: its mass is {mass:.9g}, but the crowd starts with {self.mass:.9g} and mass is "
                "conserved. Make them equal, or set game.normalize = true."
            )
        return values * (self.mass / mass)

    def _behaviour_when_empty(self) -> tuple[bool, bool]:
        """Whether a cost is singular at rho = 0, and whether c vanishes there."""
        costs = [(self.laws.running, k) for k in self.slices_of("game.running_cost")] + [(self.laws.terminal, 1)]
        singular = any(not np.isfinite(self.evaluate(table, k, 0.0)[0]).all() for table, k in costs)
        congestion = self.slab.inner(self.evaluate(self.laws.congestion, 1, 0.0)[0])
        return singular, not (congestion > 0).all()


@kernel
def _evaluate_slice(frame: Frame, table: np.ndarray, k: int, rho: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(frame.rows)):
        start = frame.rows[row, 0]
        evaluate(table, k, start, frame.rows[row, 1], at(rho, (start,)), at(out, (0, start)), at(out, (1, start)))
