"""The tuned numbers of the default method. None has a unit. docs/newton.md says what each rule is for.

A change of one must earn its place on the panel of games: `make bench ARGS=panel`.
"""

from dataclasses import dataclass


@dataclass
class NewtonSettings:
    """One step, and its line search."""

    forcing: float = 0.03  # A closer linear solve is wasted on the linearisation's own error.
    margin: float = 0.3  # the share of the tolerance that the last step aims at
    slack: float = 1  # sigma: the share by which a stage's first step may raise the merit
    armijo: float = 1e-4  # c
    shortest: float = 1 / 16  # of the lengths that are tried
    to_boundary: float = 0.1  # the share of its distance from a bound that a density or a price keeps in a step
    contrast: float = 100.0  # K, in a stage's first step: a tie to a thin cell is at most as stiff as K times its rho
    value_unit: float = 10  # In the merit, HJB's defect is in this many times phi's spread.
    least_spread: float = 0.1  # of the guessed spread, so that a flat first phi does not put all the weight on HJB
    # At second order multigrid's error turns a defect of HJB into one of continuity that grows as the cells shrink. So
    # the linear solver's unit of phi is then the spread over this many cells.
    value_cells: int = 16
    barrier: float = 0.25  # mu, in a stage's first step, over the uniform source's density times phi's spread over dt
    poor_solve: float = 2  # A linear solve has failed if it leaves this many times what was wanted.
    fewest_products: int = 16  # A linear solve may take so many,
    more_products: float = 3  # or so many times those of the costliest before it.
    many_cycles: int = 20  # A solve that takes more has laboured.


@dataclass
class ContinuationSettings:
    """The stages along the homotopy."""

    settled: float = 0.05  # Fields have settled when a whole step changes them by less than this share,
    contraction: float = 0.5  # and a merit or a residual has made progress when it falls to this share.
    patience: int = 20  # steps without progress, after which a stage has failed
    wanted_steps: int = 4  # in a stage
    first_factor: float = 0.25  # The factor is the ratio of one stage's parameter to the last.
    least_factor: float = 0.1
    greatest_factor: float = 0.9  # With more the path would take hundreds of stages.
    back_off: float = 6  # A failure with nowhere to return to multiplies the regularisation by this.
    most_failures: int = 20  # on one grid
    budget: float = 40  # A stage also fails after so many usual steps on the finest grid without progress,
    longer: float = 2  # or so many times the work that led up to it
    fixed_cells: int = 20_000  # What a cycle costs on any grid, however small, in cells.
    near: float = 100  # A residual within this factor of another is near it.
    near_rounding: float = 30  # One that stagnates within this factor of its rounding is put down to round-off,
    idle_steps: int = 6  # once so many more steps have not helped.
    round_contraction: float = 0.3  # A round of the proximal point method ends when its merit falls to this share.
    fading: float = 1e-4  # of the smoothing of a Hamiltonian, after the game has been solved with it


@dataclass
class WarmStartSettings:
    """A guess is on trial until it has made good progress, since the cold path takes few steps on the finest grid."""

    misses: int = 2  # steps that fail to halve the least merit, after which it is given up,
    more_misses: int = 8  # or so many if the cold path has no coarser grid either
    near: float = 1e-3  # the residual below which splitting's fields are worth trying, or a guess with a thin crowd


@dataclass
class HomotopySettings:
    """The regularisations that every game shares. Laws and terms have their own."""

    spreading: float = 0.5  # The easiest game's nu is at least this times length^2 / T, to spread the crowd in time,
    damping: float = 0.3  # and this times length * speed, to outweigh its motion.
    unnoticed: float = 0.03  # Added viscosity is negligible below this share of the physical or the numerical one.
    small: float = 0.02  # A parameter above this is never dropped in one stage, nor handed on to a finer grid.
    warm: float = 0.5  # of the least parameter that adds viscosity: where a start from a guess begins
    nearly_raised: float = 0.1  # The last this share of the second order's corrections comes in one stage.


@dataclass
class LevelSettings:
    """The coarsest grid."""

    cells: int = 24  # along an axis: few enough that the many early stages are cheap
    steps: int = 16
    factorised_size: int = 2048  # A bordered system of so few cells is factorised, and gains nothing from fewer.


@dataclass
class TrustRegionSettings:
    """The aggregates and the prices."""

    growth: float = 2  # of the radius after a step onward. One that turns back divides it by this.
    active_sets: int = 3  # that are tried in a step or a stage, as prices meet and leave their bounds
    restart: float = 100  # A price that lacks a bound is tried again so many times nearer, and then further.


@dataclass
class MarchingSettings:
    """One pass each way, for a game in which the crowd is felt only through aggregates and prices."""

    widest_band: int = 64  # Beyond this, policy iteration on all steps at once, with multigrid, is as fast.
    small_band: int = 2**22  # values that any rank can spare,
    fields: int = 20  # and the fields that Newton's method would take, whose room it may have
    most_policies: int = 60  # in one step
    mixing: float = 0.6  # the share of the aggregates' residual that Anderson's method adds
    patience: int = 6  # It gives way to Newton's method unless so many rounds bring their defect down
    gain: float = 0.1  # to this share.


@dataclass
class DouglasRachfordSettings:
    """Splitting, and when it gives way to Newton's method."""

    relaxation: float = 1.3  # theta; anything below 2 converges
    density_step: float = 1 / 8  # of the step for rho that would match the one for w
    nonlocal_margin: float = 3  # The forward step for a nonlocal cost is stable while sigma |K| is below 1 / this.
    window: int = 4  # iterations over which the rate is taken
    newton_cost: int = 50  # about as many iterations as a solve by Newton's method costs
    most_misses: int = 4  # measurements of the whole residual that find it above the tolerance
    large_grid: int = 2**16  # On more cells than this, splitting is first tried on a coarse grid.


NEWTON, CONTINUATION, HOMOTOPY = NewtonSettings(), ContinuationSettings(), HomotopySettings()
LEVELS, TRUST_REGION, DOUGLAS_RACHFORD = LevelSettings(), TrustRegionSettings(), DouglasRachfordSettings()
MARCHING, WARM_START = MarchingSettings(), WarmStartSettings()
