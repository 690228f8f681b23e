"""The control of continuation: when a stage has converged or failed, and where the next one is. It holds no fields.

The homotopy's parameter falls by a factor r in each stage. One that took N Newton steps sets

    log r <- (wanted steps / N) log r,

and one that failed is tried again with the root of its factor.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from pmfg.solvers.newton.homotopy import Homotopy
from pmfg.solvers.newton.line_search import Step
from pmfg.solvers.settings import CONTINUATION, NEWTON


@dataclass
class Controller:
    level: int = 0  # how many times the grid is coarsened
    shape: Sequence[int] = ()  # that grid's steps, and then its cells
    parameter: float = 0.0  # of the stage under way
    accepted: float | None = None  # that of the last stage that converged on this grid
    factor: float = CONTINUATION.first_factor
    merits: list[float] = field(default_factory=list)  # before each step of this stage
    failures: int = 0  # on this grid
    arrived: bool = False  # This grid is done, and the next step begins by refining it.
    is_cold: bool = False  # The path began from nothing.
    is_robust: bool = False  # The fast linear solver has failed.
    costliest: int = 0  # the most cycles that a step has taken
    work: float = 0.0  # in multigrid cycles on the problem's own grid
    mark: float = math.inf  # the parameter when it was last halved
    marked_work: float = 0.0  # at the last progress
    tally: tuple[int, int] = (0, 0)  # of the cycles and the steps on all grids
    answered: int = 0  # overruns since then, to which a failed stage has answered
    usual: float = 0.0  # a step's mean cost in cycles, up to the last progress
    # While a guess is on trial.
    misses_left: int = 0  # 0 if none is
    trial_merits: list[float] = field(default_factory=list)
    # In the endgame.
    best: float = math.inf  # the least residual
    idle: int = 0  # steps since round-off was met
    solved: int = 0  # times: with the Hamiltonian smoothed, and then with the smoothing faded
    holds_phi: bool = False
    proximal_weight: float = 1.0  # as a share of that in the first round

    @property
    def overruns(self) -> int:
        """How many times over it has spent, without progress, what is allowed for that."""
        allowed = max(CONTINUATION.longer * self.marked_work, CONTINUATION.budget * self.usual)
        return int((self.work - self.marked_work) / allowed) if allowed else 0

    @property
    def is_hopeless(self) -> bool:
        """It is stuck for a second time, or fails however short its stages."""
        is_failing = self.failures > CONTINUATION.most_failures or self.factor > CONTINUATION.greatest_factor
        return is_failing or self.overruns > 1

    @property
    def product_budget(self) -> float:
        """In the next linear solve, so that no step costs many times those before it."""
        return max(NEWTON.fewest_products, NEWTON.more_products * self.costliest)

    def on_finer_grid(self, level: int, shape: Sequence[int]) -> "Controller":
        return Controller(
            level,
            shape,
            self.parameter,
            is_cold=self.is_cold,
            is_robust=self.is_robust,
            costliest=self.costliest,
            work=self.work,
            marked_work=self.work,
            tally=self.tally,
            usual=self.usual,
        )

    def count(self, step: Step, share: float) -> None:
        """A step, on a grid whose cycles cost a share of the finest grid's. Its other work is about one cycle."""
        self.usual = self.usual or step.cycles + 1
        self.tally = self.tally[0] + step.cycles + 1, self.tally[1] + 1
        self.work += share * (step.cycles + 1)
        self.marked_work += share * (step.cycles + 1) * step.is_interim  # Those have a patience of their own.

    def mark_progress(self) -> None:
        self.marked_work, self.answered, self.usual = self.work, 0, self.tally[0] / max(self.tally[1], 1)

    def fails_trial(self, step: Step) -> bool:
        """The trial of a guess is passed once a stage has converged, or the merit has fallen a hundredfold."""
        merits = self.trial_merits = self.trial_merits or [step.merit_before]
        if self.accepted is not None or step.merit_after * CONTINUATION.near < merits[0]:
            self.misses_left, self.trial_merits = 0, []
        if not self.misses_left:
            return False
        self.misses_left -= not step.merit_after < CONTINUATION.contraction * min(merits)
        merits.append(step.merit_after)
        return not (self.misses_left and step.shortfall < NEWTON.poor_solve)

    def has_contracted(self, step: Step) -> bool:
        """Since the stage began."""
        return step.merit_after < CONTINUATION.contraction * self.merits[0]

    def has_converged(self, step: Step) -> bool:
        """As far as a stage on the way need."""
        return step.length == 1 and self.has_contracted(step) and step.rho_change < CONTINUATION.settled

    def has_failed(self, step: Step) -> bool:
        merits, patience = [*self.merits, step.merit_after], CONTINUATION.patience
        is_slow = len(merits) > patience and not min(merits) < CONTINUATION.contraction * min(merits[:-patience])
        return step.length == 0 or is_slow or self.overruns > self.answered

    def advance(self, homotopy: Homotopy) -> float:
        """After a stage that converged. Returns the next change of the parameter over the last; 0 if there was none."""
        adapted = self.factor ** (CONTINUATION.wanted_steps / len(self.merits))
        # Only a failure makes a stage shorter than one that counts as progress.
        self.factor = min(max(adapted, CONTINUATION.least_factor), max(self.factor, CONTINUATION.contraction))
        if self.parameter <= CONTINUATION.contraction * self.mark:
            self.mark = self.parameter
            self.mark_progress()
        before, self.accepted = self.accepted or 0.0, self.parameter
        self.begin_stage(homotopy, max(self.parameter * self.factor, homotopy.handover if self.level else 0.0))
        return min((self.accepted - self.parameter) / (before - self.accepted), 1.0) if before > self.accepted else 0.0

    def note_failure(self) -> None:
        self.failures, self.answered = self.failures + 1, self.overruns

    def retreat(self, homotopy: Homotopy) -> None:
        """After a stage that failed, aim halfway to it, in the logarithm, from the last that converged."""
        failed = max(self.parameter, homotopy.least_parameter(self.failures))
        self.note_failure()
        if self.accepted is None:
            self.begin_stage(homotopy, CONTINUATION.back_off * max(failed, homotopy.inviscid))
        else:
            # A stage to 0 is counted as one to half of the least parameter.
            self.factor = math.sqrt(max(self.factor, failed / self.accepted / 2 if self.parameter == 0 else 0))
            self.begin_stage(homotopy, max(self.accepted * self.factor, homotopy.least_parameter(self.failures)))

    def begin_stage(self, homotopy: Homotopy, parameter: float) -> None:
        self.parameter = parameter if parameter >= homotopy.least_parameter(self.failures) else 0.0
        self.merits, self.best, self.idle = [], math.inf, 0
