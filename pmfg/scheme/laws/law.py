"""What the scheme asks of a local law.

A cell has 2d sides. On each, the slope is how steeply phi falls towards that neighbour, and the speed is how fast
agents leave for it. The speeds are the derivatives of H in the slopes, and are never negative.

At second order a law is also asked on the faces. For side j, a span's start is then j + 1 slices further on.
"""

from typing import NamedTuple, Protocol

import numpy as np

from pmfg.compiled.kernels import macro
from pmfg.compiled.rows import Row, Sides, Span, scratch, scratch_sides
from pmfg.sampling.formulas import Formulas
from pmfg.scheme.regularisation import Regularisation
from pmfg.scheme.units import Units


class Cells(NamedTuple):
    """What a law is told of a row of cells."""

    sides: int
    slopes: Sides
    rho: Row


class Motion(NamedTuple):
    hamiltonian: Row
    speeds: Sides
    weight: Row  # of the HJB defect: 1, or less where H grows without bound as the cell empties


class Earlier(NamedTuple):
    """For a law on which Newton's method would overshoot: the slopes' changes in the last step, and a typical one."""

    changes: Sides
    typical: float
    memory: tuple[np.ndarray, np.ndarray]  # what a law that remembers noted in the last step, and room for this one's


NO_MEMORY = np.zeros((0, 0, 0)), np.zeros((0, 0, 0))


class Response(NamedTuple):
    """The derivatives of H, and of each side's flux, which is rho times the speed."""

    hamiltonian: Row  # in rho
    carry: Sides  # the flux in rho
    stiffness: Sides  # the flux in its own side's slope
    cross: Row  # The flux of one side in the slope of another is minus this times both `steered` speeds.
    steered: Sides  # the speeds without the drift, if there are cross terms


@macro
def scratch_motion() -> Motion:
    return Motion(scratch(), scratch_sides(), scratch())


@macro
def scratch_response() -> Response:
    return Response(scratch(), scratch_sides(), scratch_sides(), scratch(), scratch_sides())


class LawKernel(Protocol):
    """The compiled half of a law: a NamedTuple decorated with `compiled_methods`."""

    def compute_motion(self, span: Span, cells: Cells, out: Motion) -> None: ...

    def compute_response(self, span: Span, cells: Cells, earlier: Earlier, out: Response) -> None: ...

    def compute_misfits(self, span: Span, cells: Cells, speeds: Sides, out: Sides) -> None:
        """How far the slopes are from giving these speeds. Only a law that is not Lipschitz needs it."""


class Law(Protocol):
    """A law on one slab. Making it, and each method but those for kernels, is collective.

    Its slopes and speeds are single numbers, for axes that are each divided by their `stretch`.
    """

    name: str  # by which methods say that they support it
    is_singular: bool  # No cell may be quite empty.
    is_lipschitz: bool  # The speeds are, in the slopes.
    has_jumps: bool  # They may jump, so that phi alone does not give them.
    remembers: bool  # Its response goes by that in Newton's last step too.
    is_scarce: bool  # Some control would be used without end where phi is flat, as consumption would.
    may_jam: bool  # A denser crowd may carry less, even on level ground.
    has_cross_terms: bool
    contrast: float  # the fastest ground's speed over the slowest's, if it knows of any ground
    # By axis.
    stretch: np.ndarray
    steers: np.ndarray  # whether agents choose their speed along it
    drifts: np.ndarray  # their mean speed on level ground

    def __init__(self, formulas: Formulas, mean_density: float) -> None: ...

    def kernel(self) -> LawKernel: ...

    def regularisations(self, slope: float, units: Units) -> list[Regularisation]:
        """Those that it offers to the homotopy. `slope` is a typical one."""

    def least_slope(self, speed: float) -> float:
        """The slope that gives a speed, at the mean density on the fastest ground; 0 if moving is free."""

    def typical_slope(self, speed: float) -> float:
        """The same on average ground."""

    def typical_speed(self, slope: float) -> float: ...

    def balancing_slope(self, cost: float) -> float:
        """The slope at which H equals a running cost, on average ground."""

    def jam_speeds(self, peak_density: float) -> np.ndarray:
        """By axis, the greatest at which a jam may travel backwards on level ground."""

    def check(self, peak_density: float) -> list[str]:
        """Refuse a law that has no meaning, and return this rank's warnings."""

    def thin_features(self) -> list[str]: ...


# Where an empty cell is crossed for nothing, any background density matters, so the parameter may have to fall to this.
FAINT_BACKGROUND = 1e-12
NOT_ASSURED = "so the game may not be monotone: neither uniqueness nor convergence is assured."
