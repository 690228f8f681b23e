"""The course along the schedule: when a stage is done or lost, and how far to stride. It holds no fields."""

import math
from dataclasses import dataclass, field
from typing import Any

from pmfg.solvers.newton.homotopy import Homotopy
from pmfg.solvers.newton.line_search import Step

# A stage on the way is done when a whole, well solved step changes rho by less than _SETTLED and the merit has fallen
# to _SETTLED_MERIT of its first value, or when such a step changes next to nothing.
_SETTLED, _SETTLED_MERIT, _WELL_SOLVED = 0.05, 0.5, 0.5
_UNCHANGED = 1e-7
# A stage is lost if its least merit has not halved within so many steps, or after _MOST_STEPS in all.
_PATIENCE, _MOST_STEPS = 20, 80
# A step is laboured if it is far from a solution, takes more cycles than this, and is then cut short.
_MANY_CYCLES, _MOST_LABOURED = 25, 3

# The stride is the ratio of one stage's amount to the last.
_FIRST_STRIDE = 0.25
_QUICK_STAGE, _BOLDER = 3, 1.5  # After a stage of so few steps, the stride is raised to this power,
_BOLDEST, _BOLDEST_AFTER_ONE = 0.15, 0.02  # down to these, the second after a stage of one step.
_SLOW_STAGE = 8  # After one of more steps, its root is taken.
_SHORTEST_STRIDE = 0.9  # With a shorter one the path would take hundreds of stages.
_BACK_OFF = 6  # If a grid's first stage fails, its amount is multiplied by this.

_MOST_FAILURES = 20
# A path is given up once it has worked for longer without halving its amount than it took to get there, and for at
# least this many multigrid cycles on the problem's own grid: about what five hard games take in all.
_LEAST_PATIENCE = 1200


# A round of the proximal point method ends when the merit has fallen to _ROUND_MERIT. After a quick one the softness
# falls, unless multigrid laboured and the anchors' pull is falling well enough as it is.
_ROUND_MERIT, _QUICK_ROUND, _WELL_ENOUGH = 0.3, 4, 0.6
_STIFFER, _SOFTER, _SOFTER_AFTER_FAILURE = 0.5, 1.2, 4.0


@dataclass
class Controller:
    level: int = 0  # how many times the grid is coarsened
    steps: int = 0  # of that grid
    parameter: float = 0.0  # the amount
    accepted: float | None = None  # that of the last stage that succeeded on this grid
    factor: float = _FIRST_STRIDE
    merits: list[float] = field(default_factory=list)  # before each step of this stage
    laboured: int = 0  # steps of this stage
    failures: int = 0  # on this grid
    arrived: bool = False  # This grid is done, and the next step begins by refining it.
    is_cold: bool = False  # The path began from nothing.
    is_robust: bool = False  # The fast linear solver has failed.
    is_regularised: bool = False  # It has laboured on a mean closing step, on this grid.
    work: float = 0.0
    mark: float = math.inf  # the amount when it was last halved
    marked_work: float = 0.0
    # In the last stage.
    best: float = math.inf  # the least residual
    idle: int = 0  # steps since round-off was met
    solved: int = 0  # times, with the lasting easing of a law that is not Lipschitz and then with it faded
    holds_phi: bool = False
    proximal_weight: float = 1.0  # of a law with jumps, as a share of that in the first round
    pull: float = math.inf  # of its anchors, after the last round
    cycles: int = 0  # the most that a step of this round took

    @property
    def is_hopeless(self) -> bool:
        is_stuck = self.work - self.marked_work > max(self.marked_work, _LEAST_PATIENCE)
        return is_stuck or self.failures > _MOST_FAILURES or self.factor > _SHORTEST_STRIDE

    @property
    def is_labouring(self) -> bool:
        """It is time for another way, if there is one."""
        return bool(self.failures or self.laboured >= _MOST_LABOURED)

    def on_finer_grid(self, level: int, steps: int) -> "Controller":
        kept: dict[str, Any] = {name: getattr(self, name) for name in ("parameter", "is_cold", "is_robust", "work")}
        return Controller(level, steps, marked_work=self.work, **kept)

    def note(self, step: Step) -> None:
        self.merits.append(step.merit_before)
        self.cycles = max(self.cycles, step.cycles)
        if step.residuals.continuity > 1 and step.cycles > _MANY_CYCLES and step.length < 1:
            self.laboured += 1

    def is_settled(self, step: Step) -> bool:
        if not (step.length and step.reduction < _WELL_SOLVED):
            return False
        has_fallen = step.length == 1 and step.merit_after < _SETTLED_MERIT * self.merits[0]
        return (has_fallen and step.rho_change < _SETTLED) or max(step.rho_change, step.phi_change) < _UNCHANGED

    def is_lost(self, step: Step) -> bool:
        merits = [*self.merits, step.merit_after]
        is_slow = len(merits) > _PATIENCE and not min(merits) < _SETTLED_MERIT * min(merits[:-_PATIENCE])
        return step.length == 0 or is_slow or len(merits) > _MOST_STEPS

    def advance(self, homotopy: Homotopy) -> None:
        """After a stage that succeeded."""
        if len(self.merits) <= _QUICK_STAGE:
            self.factor = max(self.factor**_BOLDER, _BOLDEST_AFTER_ONE if len(self.merits) == 1 else _BOLDEST)
        elif len(self.merits) > _SLOW_STAGE:
            self.factor = max(self.factor, min(math.sqrt(self.factor), _SETTLED_MERIT))
        if self.parameter <= self.mark / 2:
            self.mark, self.marked_work = self.parameter, self.work
        self.accepted = self.parameter
        self.begin_stage(homotopy, max(self.parameter * self.factor, homotopy.handover if self.level else 0.0))

    def retreat(self, homotopy: Homotopy) -> None:
        """After one that failed, aim halfway to it, in the logarithm, from the last that succeeded."""
        failed = max(self.parameter, homotopy.least_parameter(self.failures))
        self.failures += 1
        if self.accepted is None:
            self.begin_stage(homotopy, _BACK_OFF * max(failed, homotopy.inviscid))
        else:
            # A stride to 0 is counted as one to half of the least amount.
            self.factor = math.sqrt(max(self.factor, failed / self.accepted / 2 if self.parameter == 0 else 0))
            self.begin_stage(homotopy, max(self.accepted * self.factor, homotopy.least_parameter(self.failures)))

    def ends_round(self, step: Step) -> bool:
        return step.merit_after < _ROUND_MERIT * self.merits[0]

    def next_round(self, pull: float) -> None:
        """`pull` is what the anchors added to the residual in the round that has ended."""
        if pull <= self.best / 2:
            self.best, self.marked_work = pull, self.work
        if self.cycles > _MANY_CYCLES and pull < _WELL_ENOUGH * self.pull:
            self.proximal_weight *= _SOFTER
        elif len(self.merits) <= _QUICK_ROUND:
            self.proximal_weight *= _STIFFER
        self.merits, self.cycles, self.pull = [], 0, pull

    def repeat_round(self) -> None:
        self.failures += 1
        self.proximal_weight *= _SOFTER_AFTER_FAILURE
        self.merits = []

    def begin_stage(self, homotopy: Homotopy, parameter: float) -> None:
        self.parameter = parameter if parameter >= homotopy.least_parameter(self.failures) else 0.0
        self.merits, self.laboured, self.best, self.idle = [], 0, math.inf, 0
