"""The tables of a problem file, other than the grid: every key, with its default."""

from itertools import accumulate
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from pmfg.errors import InputError
from pmfg.problem.section import (
    AboveOne,
    ByAxis,
    Count,
    Flag,
    Formula,
    NonNegative,
    Number,
    Positive,
    Section,
    Viscosity,
    named_tables,
)


class Hamiltonian(Section):
    """H = speed |q|^beta / (beta c), where c is `congestion`, or (rho + epsilon)^alpha without it."""

    prefix: ClassVar[str] = "hamiltonian."

    alpha: NonNegative = 0.0
    beta: AboveOne = 2.0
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
    initial_density: Formula | None = None
    final_density: Formula | None = None
    normalize: Flag = True
    sampling: Literal["average", "point"] = "average"
    running_cost: Formula = "0"
    terminal_cost: Formula = "0"
    running_kernel: Formula | None = None
    terminal_kernel: Formula | None = None
    max_density: Formula | None = None
    source: Formula | None = None

    @property
    def is_charged(self) -> bool:
        """It has a terminal cost."""
        return self.terminal_cost.strip() not in ("0", "0.0")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.final_density is not None and (self.is_charged or self.terminal_kernel is not None):
            key = "terminal_cost" if self.is_charged else "terminal_kernel"
            raise InputError(
                f"game.final_density: it fixes where the crowd ends, so game.{key} could change nothing. "
                "Remove one of the two."
            )
        return self


class Exit(Section):
    """The crowd leaves the game where `where` holds, and pays `cost`."""

    prefix: ClassVar[str] = "exits.NAME."
    naming: ClassVar[tuple[str, str]] = Section.naming[0], "letters, digits, spaces, - and _"

    where: Formula
    cost: Formula = "0"


class Control(Section):
    """A choice between `lower` and `upper`, which gives a `velocity` along one `axis` at a running `cost`."""

    prefix: ClassVar[str] = "controls.NAME."

    axis: str
    velocity: Formula
    cost: Formula
    lower: Formula | None = None
    upper: Formula | None = None


class Price(Section):
    """An unknown, between `lower` and `upper`, that makes the formula `clears` 0 at each time."""

    prefix: ClassVar[str] = "prices.NAME."

    clears: Formula
    lower: Formula | None = None
    upper: Formula | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        depths = accumulate((sign == "(") - (sign == ")") for sign in self.clears)
        if any(sign in "=<>" and not depth for sign, depth in zip(self.clears, depths, strict=True)):
            raise InputError("prices.NAME.clears: it is an excess, and not an equation. Write a - b for a = b.")
        return self


class Population(Section):
    """One of several crowds. `switch` has its rates of changing to the others. Other keys replace the common ones."""

    prefix: ClassVar[str] = "populations.NAME."
    naming: ClassVar[tuple[str, str]] = r"[A-Za-z0-9_]+", "the letters a to z, digits and _"

    mass: NonNegative | None = None
    parameters: dict[str, Number] = Field(default_factory=dict)
    switch: dict[str, Formula] = Field(default_factory=dict)
    hamiltonian: Hamiltonian | None = None
    controls: dict[str, Control] | None = None
    viscosity: Viscosity | None = None
    drift: ByAxis | None = None
    discount: NonNegative | None = None
    initial_density: Formula | None = None
    final_density: Formula | None = None
    running_cost: Formula | None = None
    terminal_cost: Formula | None = None
    running_kernel: Formula | None = None
    terminal_kernel: Formula | None = None
    max_density: Formula | None = None
    source: Formula | None = None

    @model_validator(mode="before")
    @classmethod
    def _without_game(cls, keys: Any) -> Any:
        if isinstance(keys, dict) and "game" in keys:
            raise InputError(
                "populations.NAME.game: there is no such table. Put its keys under the population's heading."
            )
        return keys

    @field_validator("controls", mode="before")
    @classmethod
    def _named_tables(cls, tables: Any) -> Any:
        return named_tables(tables, Control)


CROWD_KEYS = [key for key in Population.model_fields if key in Game.model_fields]


class Solver(Section):
    """How to solve. `sigma` and `tau` are the steps of the paper's methods; `layout` is ranks along (time, x, ...).

    With an `error`, such as 0.01, the grid is refined until the estimated relative error is below it.
    """

    prefix: ClassVar[str] = "solver."

    method: Literal["auto", "pdhg", "pdhg-plain", "split", "split-plain"] = "auto"
    tolerance: Positive = 1e-6
    max_iterations: Count = 10_000
    sigma: Positive | None = None
    tau: Positive | None = None
    layout: tuple[Count, ...] | None = None
    error: Positive | None = None

    @field_validator("layout", mode="before")
    @classmethod
    def _two_or_more(cls, value: Any) -> Any:
        if value is not None and (not isinstance(value, list | tuple | np.ndarray) or len(value) < 2):
            raise ValueError("should be [ranks along time, ranks along x, ...]")
        return value

    @model_validator(mode="after")
    def _check(self) -> Self:
        if isinstance(self.error, float) and self.error >= 1:
            raise InputError(
                f"solver.error: it is a share of the answer, but it is {self.error:g}. For 1%, write 0.01."
            )
        if self.method == "auto" and (self.sigma or self.tau):
            raise InputError(
                f"solver.{'sigma' if self.sigma else 'tau'}: the method auto chooses its own steps. "
                'Remove the key, or set solver.method = "pdhg".'
            )
        return self
