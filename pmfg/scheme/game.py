"""A problem on one slab of a grid: its data sampled and checked, and its laws compiled."""

import math
from functools import partial

import numpy as np

from pmfg.compiled.cache import kernel
from pmfg.compiled.function import Function, evaluate
from pmfg.compiled.rows import at
from pmfg.errors import InputError
from pmfg.parallel.slab import Frame, Slab
from pmfg.problem.formula import Node, names_in
from pmfg.problem.model import Problem, tree
from pmfg.scheme.convolution import Convolution
from pmfg.scheme.laws import Laws
from pmfg.scheme.sampling import Sampler

ZERO = Node("number", value=0.0)
# How closely two masses must agree to be taken as equal: as well as a few Gauss points can tell.
_SAME_MASS = 1e-6
# Under a final density, phi loses its meaning where the crowd is thinner than this share of its mean.
_SPARSE = 0.01


def congestion_law(problem: Problem) -> Node:
    """c(rho), without the speed."""
    law = problem.hamiltonian
    if law.congestion is not None:
        return tree(problem, "hamiltonian.congestion")
    crowd = Node("add", (Node("name", value="rho"), Node("number", value=law.epsilon)))
    return Node("power", (crowd, Node("number", value=law.alpha)))


class DiscreteGame:
    """Made collectively. The slab's grid may be coarser than the problem's; `mass` then says what the crowd weighs."""

    def __init__(self, problem: Problem, slab: Slab, mass: float | None = None) -> None:
        self.problem, self.slab, self.grid, self.team = problem, slab, slab.grid, slab.team
        game = problem.game
        self._functions: list[Function] = []
        with self.team.agree():
            self.sampler = Sampler(problem, slab)
        self.initial, self.mass = self._density("game.initial_density", 1.0 if game.normalize else mass)
        self.mean_density = self.mass / math.prod(self.grid.sides)
        # In a large box every density is small, and so would any absolute defect be.
        self.density_unit = min(1.0, self.mean_density)
        self.final = self._final_density(rescale=game.normalize or mass is not None)
        self.ends_empty = game.final_density is not None and bool(self.team.max(not slab.inner(self.final).all())[0])

        with self.team.agree():
            congestion = congestion_law(problem)
            if problem.hamiltonian.speed is not None:
                slowness = Node("divide", (Node("number", value=1.0), tree(problem, "hamiltonian.speed")))
                congestion = Node("multiply", (congestion, slowness))
            self.zero = self.compile(ZERO)
            self._functions.append(final := Function(Node("name", value="final"), (), lambda _: self.final))
            self.laws = Laws(
                nu=game.viscosity,
                beta=problem.hamiltonian.beta,
                mean_density=self.mean_density,
                congestion=self.compile(congestion),
                running=self.compile(tree(problem, "game.running_cost")),
                terminal=self.compile(tree(problem, "game.terminal_cost")),
                cap=self.zero if game.max_density is None else self.compile(tree(problem, "game.max_density"), lag=1),
                final=final.table,
                capped=game.max_density is not None,
                planning=game.final_density is not None,
                singular=False,
                weighted=False,
                sparse=_SPARSE * self.mean_density if game.final_density is not None else 0.0,
            )
            flags = self._behaviour_when_empty()
        singular, weighted = (bool(flag) for flag in self.team.max(flags))
        self.laws = self.laws._replace(singular=singular or weighted, weighted=weighted)
        self.kernels = {
            key: Convolution(problem, slab, key)
            for key in ("running_kernel", "terminal_kernel")
            if getattr(game, key) is not None
        }
        self._interaction = slab.field() if self.kernels else np.zeros((0, 0))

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

    def _density(self, key: str, wanted: float | None) -> tuple[np.ndarray, float]:
        with self.team.agree():
            values = self.sampler.density(key)
        with np.errstate(over="ignore"):
            mass = self.integral(values, self.slab.is_first)
        if not 1e-200 < mass < 1e200:
            fault = "has no mass on this grid" if mass < 1 else "is too large to add up"
            raise InputError(f"{key}: the density {fault}. Change the formula, or refine grid.cells.")
        return (values, mass) if wanted is None else (values * (wanted / mass), wanted)

    def _final_density(self, rescale: bool) -> np.ndarray:
        if self.problem.game.final_density is None:
            return np.zeros(self.slab.size)
        values, mass = self._density("game.final_density", None)
        if not rescale and abs(mass - self.mass) > _SAME_MASS * self.mass:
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
