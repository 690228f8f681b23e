"""What the rest of pmfg may ask of a term. Each answer defaults to nothing, so a term defines only what it changes."""

import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from pmfg.parallel.series import Series
from pmfg.parallel.slab import Slab
from pmfg.sampling.density import Density
from pmfg.sampling.formulas import Formulas
from pmfg.scheme.conventions import Conventions
from pmfg.scheme.discount import discount_of
from pmfg.scheme.model import Model
from pmfg.scheme.regularisation import Regularisation
from pmfg.scheme.units import Level, Stakes, Units

AddCost = Callable[[np.ndarray, np.ndarray], None]


class Setting(NamedTuple):
    """What a term is built from."""

    formulas: Formulas
    start: Density
    is_scaled: bool  # The start was scaled to a given mass.
    conventions: Conventions
    mean_density: float
    arrivals: np.ndarray | float  # the mass that has come by the end of each step
    original: "Term | None"  # the same term on the problem's own grid, if this is a coarser one


class Solved(NamedTuple):
    """A solution, as a term needs it for its results."""

    model: Model
    rho: np.ndarray
    excess: Callable[[int], np.ndarray]  # A* phi + H less every cost, on a local slice


class Term:
    """A term on one slab. Making it, and each method, is collective."""

    key: ClassVar[str]  # The problem has the term if it has this key.
    name: ClassVar[str]  # by which methods say that they support it
    is_nonlocal: ClassVar[bool] = False  # It has `add_cost`.
    saved_multipliers: ClassVar[tuple[str, ...]] = ()  # its results that an agent pays as running costs

    level = Level()  # the constant that it leaves out of its cost
    norm = 0.0  # of its nonlocal cost as an operator on rho
    rank = 0  # about, of that operator on all the steps
    peak_density, least_density = 0.0, math.inf  # the highest and the lowest that it asks for

    def __init__(self, setting: Setting) -> None:
        self.formulas, self.slab, self.start = setting.formulas, setting.formulas.slab, setting.start
        self.mean_density, self._arrivals = setting.mean_density, setting.arrivals
        self.discount = discount_of(self.formulas.problem, self.slab.grid, self.formulas.numbers)

    # The equations

    def stakes(self, limit: float, peak_density: float) -> Stakes:
        """What it puts at stake, for the unit of cost."""
        return Stakes()

    def extend(self, model: Model) -> Model:
        return model

    def add_cost(self, rho: np.ndarray, out: np.ndarray) -> None:
        """out += its nonlocal running cost, which is linear in rho."""

    def crowding(self) -> tuple[float, float]:
        """How fast it makes the running and the terminal cost grow with rho."""
        return 0.0, 0.0

    # Checks

    def check(self, model: Model) -> list[str]:
        """Refuse a term that has no meaning, and return this rank's warnings."""
        return []

    def thin_features(self, model: Model) -> list[str]:
        return []

    # Newton's method

    def regularisations(self, penalty: float, units: Units) -> list[Regularisation]:
        """`penalty` is a large running cost."""
        return []

    def stand_in(self) -> np.ndarray | float:
        """For each local slice, a local cost a rho that multigrid may take for its nonlocal one, K rho."""
        return 0.0

    def coarse_cost(self, slab: Slab) -> AddCost | None:
        """What stands for `add_cost` on a coarser grid, or None if that grid cannot show the cost."""
        return None

    def screen(self, defect: np.ndarray, out: np.ndarray) -> None:
        """out -= K (a + K)^-1 defect, for that a. The two together precondition a strong nonlocal cost."""

    # Results

    def terminal_value(self, solved: Solved) -> np.ndarray | float:
        """What it adds to phi(T), on the last time slab."""
        return 0.0

    def free_constant(self, terminal_value: np.ndarray) -> float:
        """What to subtract from phi(T), if the term leaves it free by a constant."""
        return 0.0

    def results(self, solved: Solved) -> dict[str, Series]:
        return {}

    def terminal_multiplier(self, terminal_value: np.ndarray) -> np.ndarray | float:
        """The part of a saved phi(T) that an agent takes as a given cost."""
        return 0.0
