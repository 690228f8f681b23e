"""What Newton's path asks of the fields on one grid, whether they are one crowd's or a society's."""

from collections.abc import Callable
from typing import Any, Protocol, Self, TypeVar

import numpy as np

from pmfg.scheme.residual import Residuals
from pmfg.solvers.method import Read
from pmfg.solvers.newton.controller import Amounts
from pmfg.solvers.newton.step import Step


class Judged(Protocol):
    @property
    def residuals(self) -> Residuals: ...


Found_co = TypeVar("Found_co", bound=Judged, covariant=True)


class Station(Protocol[Found_co]):
    """It reads the amount of easing from the course that it was made with. Each method is collective."""

    has_jumps: bool
    is_lipschitz: bool
    closes_by_mean: bool

    @property
    def game(self) -> Any: ...

    @property
    def schedule(self) -> Amounts: ...

    @property
    def fields(self) -> dict[str, np.ndarray]:
        """The present ones, and the last good ones, which are named good_..."""

    def begin(self, target: Any, guess: Any) -> None:
        """From a guess on the target's slab, or from nothing."""

    def follow(self, coarse: Self) -> None: ...

    def restore(self, read: Read, is_bare: bool) -> None: ...

    def step(self, tolerance: float, pause: Callable[[], None]) -> Step: ...

    def judge(self, step: Step) -> Residuals:
        """The residuals after a step, with nothing eased."""

    def rounding(self) -> float:
        """How much the residual changes when every value moves by its last digit."""

    def keep(self) -> None:
        """Make the present fields the good ones."""

    def go_back(self) -> None: ...

    def drop_solver(self) -> None:
        """Free its memory. The next step makes one that suits the course."""

    def move_anchors(self) -> None: ...

    def round_phi(self) -> None:
        """Forget its further digits."""

    def answer(self, prefix: str, target: Any) -> Found_co:
        """The present or the good fields, on the target's grid."""

    def anchored_answer(self) -> Found_co: ...

    def answer_with_flux(self) -> Found_co:
        """The good fields, with the flux that phi's further digits give under the softened law."""
