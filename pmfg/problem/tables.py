"""The tables of a problem file, other than the grid: every key, with its default."""

from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from pmfg.errors import InputError
from pmfg.problem.section import ByAxis, Count, Flag, Formula, NonNegative, Number, Positive, Section, Viscosity


class Hamiltonian(Section):
    """H = speed |q|^beta / (beta c), where c is `congestion`, or (rho + epsilon)^alpha without it."""

    prefix: ClassVar[str] = "hamiltonian."

    alpha: NonNegative = 0.0
    beta: Number = Field(default=2.0, gt=1)
    epsilon: NonNegative = 0.0
    speed: Formula | None = None
    congestion: Formula | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.congestion is not None and (self.alpha or self.epsilon):
            raise InputError(
                "hamiltonian.congestion: it replaces (rho + epsilon)^alpha. Remove alpha and epsilon, or set them to 0."
            )
        return self


class Game(Section):
    """The crowd, its noise and drift, and its costs."""

    prefix: ClassVar[str] = "game."

    viscosity: Viscosity = 0.0
    drift: ByAxis | None = None
    discount: NonNegative = 0.0
    initial_density: Formula
    final_density: Formula | None = None
    normalize: Flag = True
    sampling: Literal["average", "point"] = "average"
    running_cost: Formula = "0"
    terminal_cost: Formula = "0"
    running_kernel: Formula | None = None
    terminal_kernel: Formula | None = None
    max_density: Formula | None = None
    source: Formula | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        charged = self.terminal_cost.strip() not in ("0", "0.0")
        if self.final_density is not None and (charged or self.terminal_kernel is not None):
            key = "terminal_cost" if charged else "terminal_kernel"
            raise InputError(
                f"game.final_density: it fixes where the crowd ends, so game.{key} could change nothing. "
                "Remove one of the two."
            )
        return self


class Exit(Section):
    """The crowd leaves the game where `where` holds, and pays `cost`."""

    prefix: ClassVar[str] = "exits.NAME."

    where: Formula
    cost: Formula = "0"


class Control(Section):
    """A choice between `lower` and `upper`, which gives a `velocity` along one `axis` at a running `cost`."""

    prefix: ClassVar[str] = "controls.NAME."

    axis: Literal["x", "y", "z"]
    velocity: Formula
    cost: Formula
    lower: Formula | None = None
    upper: Formula | None = None


class Solver(Section):
    """How to solve. `sigma` and `tau` are the steps of the paper's methods; `layout` is ranks along (time, x)."""

    prefix: ClassVar[str] = "solver."

    method: Literal["auto", "pdhg", "pdhg-plain", "split", "split-plain"] = "auto"
    tolerance: Positive = 1e-6
    max_iterations: Count = 10_000
    sigma: Positive | None = None
    tau: Positive | None = None
    layout: tuple[Count, Count] | None = None

    @field_validator("layout", mode="before")
    @classmethod
    def _pair(cls, value: Any) -> Any:
        if value is not None and (not isinstance(value, list | tuple | np.ndarray) or len(value) != 2):
            raise ValueError("should be [ranks along time, ranks along x]")
        return value

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.method == "auto" and (self.sigma or self.tau):
            raise InputError(
                f"solver.{'sigma' if self.sigma else 'tau'}: the method auto chooses its own steps. "
                'Remove the key, or set solver.method = "pdhg".'
            )
        return self
