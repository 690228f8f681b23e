"""The problem: its tables together, and its formulas by key."""

import math
import os
import re
from functools import partial
from typing import Any, Self

import numpy as np
from pydantic import Field, PrivateAttr, field_validator, model_validator

from pmfg.errors import InputError
from pmfg.problem import formula
from pmfg.problem.data import RemoteMap, describe, fingerprint, read_map
from pmfg.problem.grid import Grid
from pmfg.problem.section import Number, Section
from pmfg.problem.tables import Exit, Game, Hamiltonian, Solver
from pmfg.readers.orientation import AXES
from pmfg.readers.reading import Reading

# What each formula may depend on, besides the parameters. "space" is the axes and the data;
# a kernel's axes are a displacement, where the data have no value.
_VARIABLES = {
    "hamiltonian.speed": ("t", "space"),
    "hamiltonian.congestion": ("rho",),
    "game.initial_density": ("space",),
    "game.final_density": ("space",),
    "game.running_cost": ("t", "space", "rho"),
    "game.terminal_cost": ("space", "rho"),
    "game.running_kernel": ("displacement",),
    "game.terminal_kernel": ("displacement",),
    "game.max_density": ("t", "space"),
    "game.source": ("t", "space"),
    "grid.solid": ("space",),
}
_EXIT_VARIABLES = {"where": ("space",), "cost": ("t", "space")}
# Any other built-in name may be the user's too: a call is told by its parentheses, and otherwise the user's wins.
_RESERVED = {"t", "rho", "pi", *AXES}
_FREE_TO_CHANGE = {"solver.tolerance", "solver.max_iterations", "solver.layout"}


class Problem(Section):
    """A mean-field game and how to solve it. Each section is an object, or a dict of its keys."""

    grid: Grid
    hamiltonian: Hamiltonian = Hamiltonian()
    game: Game
    exits: dict[str, Exit] = Field(default_factory=dict)
    parameters: dict[str, Number] = Field(default_factory=dict)
    data: dict[str, Any] = Field(default_factory=dict)
    solver: Solver = Solver()

    # For each map: how it was understood, and the options that read it again if it came from a file.
    _notes: dict[str, tuple[str, ...]] = PrivateAttr(default_factory=dict)
    _files: dict[str, dict[str, Any]] = PrivateAttr(default_factory=dict)

    @field_validator("exits", mode="before")
    @classmethod
    def _named_exits(cls, exits: Any) -> Any:
        if not isinstance(exits, dict):
            return exits
        for name, keys in exits.items():
            if not isinstance(keys, dict | Exit):
                raise InputError(f"exits.{name}: each exit is a table with a name. Put its keys under [exits.NAME].")
            if not (isinstance(name, str) and re.fullmatch(r"\w[\w -]*", name)):
                fix = "Save the file as UTF-8" if "\ufffd" in str(name) else "Use letters, digits, spaces, - and _"
                raise InputError(f"exits.{name}: this cannot be a name. {fix}.")
            try:
                Exit.model_validate(keys)
            except InputError as error:
                raise InputError(str(error).replace(Exit.prefix, f"exits.{name}.")) from None
        return exits

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.game.final_density is not None and (self.exits or self.game.source is not None):
            raise InputError(
                f"game.final_density: it carries one and the same crowd to a given end, so it has no meaning with "
                f"{'exits' if self.exits else 'game.source'}. Remove it, and steer the crowd by game.terminal_cost."
            )
        for table in ("parameters", "data"):
            for name in getattr(self, table):
                if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
                    raise InputError(f"{table}.{name}: a formula could not name it. Use letters, digits and _.")
                if name in _RESERVED or (table == "data" and name in self.parameters):
                    raise InputError(f"{table}.{name}: this name already has a meaning in formulas. Rename it.")
        for name, source in self.data.items():
            if not isinstance(source, RemoteMap) or source.ndim != self.grid.dimension:
                self.data[name], self._notes[name], _ = read_map(name, source, self.grid)
            if isinstance(source, str | os.PathLike | dict):
                options = source if isinstance(source, dict) else {"file": source}
                self._files[name] = options | {"file": os.path.abspath(options["file"])}
        for key in formula_keys(self):
            self._tree(key)
        return self

    def _text(self, key: str) -> str | None:
        section, *member, name = key.split(".")
        text: str | None = getattr(self.exits[member[0]] if member else getattr(self, section), name)
        return text

    def _tree(self, key: str) -> formula.Node:
        groups = {"space": [*self.grid.axes, *self.data], "displacement": list(self.grid.axes)}
        variables = _VARIABLES.get(key) or _EXIT_VARIABLES[key.split(".")[-1]]
        names = [name for group in variables for name in groups.get(group, [group])]
        return formula.parse(self._text(key) or "", key, [*names, *self.parameters], elsewhere=self.data)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Problem) and self.solver == other.solver and not differences(self, other)


def tree(problem: Problem, key: str) -> formula.Node:
    """The parsed formula under a dotted key."""
    return problem._tree(key)


def at_order(problem: Problem, order: int) -> Problem:
    return problem.model_copy(update={"grid": problem.grid.model_copy(update={"order": order})})


def differences(one: Problem, other: Problem) -> list[str]:
    """The keys whose change makes one problem's results useless to the other."""
    a, b = _identity(one), _identity(other)
    return [key for key in a | b if a.get(key) != b.get(key) and key not in _FREE_TO_CHANGE]


def formula_keys(problem: Problem) -> list[str]:
    """The dotted keys of the formulas that the problem has."""
    exits = [f"exits.{name}.{key}" for name in problem.exits for key in _EXIT_VARIABLES]
    return [key for key in _VARIABLES if problem._text(key) is not None] + exits


def keeps_mass(problem: Problem) -> bool:
    return not problem.exits and problem.game.source is None


def map_bytes(problem: Problem) -> int:
    return sum(8 * math.prod(values.shape) for values in problem.data.values())


def describe_maps(problem: Problem) -> list[str]:
    """Each map's shape, range and orientation, on the rank that holds them."""
    return [
        f"data.{name}: {describe(Reading(np.asarray(values), problem._notes.get(name, ())))}"
        for name, values in problem.data.items()
    ]


def without_maps(problem: Problem) -> Problem:
    """A copy that is small enough to send to every rank: the maps from files are left behind."""
    remote = {
        name: RemoteMap(values.shape, fingerprint(values), partial(_read_again, name, file, problem.grid))
        for name, values in problem.data.items()
        if (file := problem._files.get(name))
    }
    return problem.model_copy(update={"data": problem.data | remote})


def _read_again(name: str, file: dict[str, Any], grid: Grid) -> np.ndarray:
    return read_map(name, file, grid).values


def _identity(problem: Problem) -> dict[str, Any]:
    tables = problem.model_dump(exclude={"data", "exits"}, exclude_none=True)
    tables["data"] = {name: fingerprint(values) for name, values in problem.data.items()}
    flat = {f"{table}.{key}": value for table, entries in tables.items() for key, value in entries.items()}
    return flat | {key: formula.normalise(problem._text(key) or "") for key in formula_keys(problem)}
