"""The problem: its tables together, and its formulas by key."""

import math
import os
import re
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
from pydantic import Field, PrivateAttr, ValidationInfo, field_validator, model_serializer, model_validator

from pmfg.errors import InputError
from pmfg.problem import formula
from pmfg.problem.data import RemoteMap, describe, fingerprint, read_map
from pmfg.problem.grid import Grid
from pmfg.problem.polynomial import degree
from pmfg.problem.section import Number, Section
from pmfg.problem.tables import Control, Exit, Game, Hamiltonian, Solver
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
_BY_AXIS = {"game.viscosity": ("t", "space"), "game.drift": ("t", "space")}  # A list's keys end in the axis.
_BOUND = ("t", "space", "rho")
_NAMED = {
    "exits": {"where": ("space",), "cost": ("t", "space")},
    "controls": {"velocity": (*_BOUND, "control"), "cost": (*_BOUND, "control"), "lower": _BOUND, "upper": _BOUND},
}
_IDENTIFIER = r"[A-Za-z_][A-Za-z0-9_]*"
# Any other built-in name may be the user's too: a call is told by its parentheses, and otherwise the user's wins.
_RESERVED = {"t", "rho", "pi", *AXES}
_DATASETS = {"phi", "phi_relative", "flux", "velocity", "pressure", "solid", "mass", "outflow", "residuals", "phase"}
_DATASETS |= {"t_start", "t_end", "direction", "axis", "exit", "iteration", "equation", "data", "mesh"}
_FREE_TO_CHANGE = {"solver.tolerance", "solver.max_iterations", "solver.layout"}


class Problem(Section):
    """A mean-field game and how to solve it. Each section is an object, or a dict of its keys."""

    grid: Grid
    hamiltonian: Hamiltonian = Hamiltonian()
    game: Game
    exits: dict[str, Exit] = Field(default_factory=dict)
    controls: dict[str, Control] = Field(default_factory=dict)
    parameters: dict[str, Number] = Field(default_factory=dict)
    data: dict[str, Any] = Field(default_factory=dict)
    solver: Solver = Solver()

    # For each map: how it was understood, and the options that read it again if it came from a file.
    _notes: dict[str, tuple[str, ...]] = PrivateAttr(default_factory=dict)
    _files: dict[str, dict[str, Any]] = PrivateAttr(default_factory=dict)

    @field_validator("exits", "controls", mode="before")
    @classmethod
    def _named_tables(cls, tables: Any, info: ValidationInfo) -> Any:
        group, kind = info.field_name, Exit if info.field_name == "exits" else Control
        for name, keys in tables.items() if isinstance(tables, dict) else ():
            if not isinstance(keys, dict | kind):
                what = kind.__name__.lower()
                raise InputError(
                    f"{group}.{name}: each {what} is a table with a name. Put its keys under [{group}.NAME]."
                )
            if not (isinstance(name, str) and re.fullmatch(r"\w[\w -]*", name)):
                signs = "digits, spaces, - and _" if kind is Exit else "digits and _"
                fix = "Save the file as UTF-8" if "\ufffd" in str(name) else f"Use letters, {signs}"
                raise InputError(f"{group}.{name}: this cannot be a name. {fix}.")
            try:
                kind.model_validate(keys)
            except InputError as error:
                raise InputError(str(error).replace(kind.prefix, f"{group}.{name}.")) from None
        return tables

    @model_serializer(mode="wrap")
    def _with_one_law(self, dump: Callable[[Any], dict[str, Any]]) -> dict[str, Any]:
        return {name: table for name, table in dump(self).items() if name != "hamiltonian" or not self.controls}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.game.final_density is not None and (self.exits or self.game.source is not None):
            raise InputError(
                f"game.final_density: it carries one and the same crowd to a given end, so it has no meaning with "
                f"{'exits' if self.exits else 'game.source'}. Remove it, and steer the crowd by game.terminal_cost."
            )
        taken = set(_RESERVED)
        for table in ("parameters", "data", "controls"):
            for name in getattr(self, table):
                if not re.fullmatch(_IDENTIFIER, name):
                    raise InputError(f"{table}.{name}: a formula could not name it. Use letters, digits and _.")
                if name in taken:
                    raise InputError(f"{table}.{name}: this name already has a meaning in formulas. Rename it.")
                taken.add(name)
        for key in _BY_AXIS:
            entries = getattr(self.game, key.removeprefix("game."))
            if isinstance(entries, tuple) and len(entries) != self.grid.dimension:
                axes = ", ".join(self.grid.axes)
                raise InputError(f"{key}: it has {len(entries)} formula(s). Give a list with one for each of {axes}.")
        for name, source in self.data.items():
            if not isinstance(source, RemoteMap) or source.ndim != self.grid.dimension:
                self.data[name], self._notes[name], _ = read_map(name, source, self.grid)
            if isinstance(source, str | os.PathLike | dict):
                options = source if isinstance(source, dict) else {"file": source}
                self._files[name] = options | {"file": os.path.abspath(options["file"])}
        for key in formula_keys(self):
            self._tree(key)
        self._check_controls()
        return self

    def _check_controls(self) -> None:
        if self.controls and self.hamiltonian.model_fields_set:
            raise InputError("controls: they take the place of [hamiltonian]. Remove one of the two.")
        steered: dict[str, str] = {}
        for name, control in self.controls.items():
            if control.axis not in self.grid.axes:
                axes = ", ".join(self.grid.axes)
                raise InputError(f"controls.{name}.axis: the grid has no axis {control.axis}. Give one of {axes}.")
            if steered.setdefault(control.axis, name) != name:
                raise InputError(
                    f"controls.{name}.axis: {steered[control.axis]} steers {control.axis} already. "
                    "Give each axis at most one control."
                )
            key = f"controls.{name}.velocity"
            if (found := degree(self._tree(key), formula.CONTROL.value, self.parameters)) != 1:
                fault = "is not affine in" if found else "does not depend on"
                raise InputError(
                    f"{key}: it {fault} {name}. Write it as a + b*{name}, if need be with the velocity as the control."
                )

    def _text(self, key: str) -> str | None:
        section, first, *rest = key.split(".")
        value = getattr(self, section)[first] if section in _NAMED else getattr(getattr(self, section), first)
        if rest:
            value = getattr(value, rest[0]) if section in _NAMED else value[AXES.index(rest[0])]
        return value if isinstance(value, str) else None

    def _tree(self, key: str) -> formula.Node:
        section, first, *rest = key.split(".")
        variables = _NAMED[section][rest[0]] if section in _NAMED else (_VARIABLES | _BY_AXIS)[f"{section}.{first}"]
        groups = {"space": [*self.grid.axes, *self.data], "displacement": list(self.grid.axes), "control": [first]}
        names = [name for group in variables for name in groups.get(group, [group])]
        node = formula.parse(self._text(key) or "", key, [*names, *self.parameters], [*self.data, *self.controls])
        return formula.substitute(node, first, formula.CONTROL) if "control" in variables else node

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
    keys = [*_VARIABLES, *dict.fromkeys(each for key in _BY_AXIS for each in keys_by_axis(problem, key))]
    keys += [f"{group}.{name}.{key}" for group in _NAMED for name in getattr(problem, group) for key in _NAMED[group]]
    return [key for key in keys if problem._text(key) is not None]


def keys_by_axis(problem: Problem, key: str) -> list[str]:
    """The key of each axis's formula for the viscosity or the drift; none if it is a plain number, or absent."""
    value = getattr(problem.game, key.removeprefix("game."))
    if isinstance(value, tuple):
        return [f"{key}.{axis}" for axis in problem.grid.axes]
    return [key] * problem.grid.dimension if isinstance(value, str) else []


def varies_in_space(problem: Problem, node: formula.Node) -> bool:
    return bool(formula.names_in(node) & {*problem.grid.axes, *problem.data})


def has_own_motion(problem: Problem) -> bool:
    """Whether agents move otherwise than by the power law."""
    return bool(problem.controls) or problem.game.drift is not None


def control_datasets(problem: Problem) -> dict[str, str]:
    """Each control's name in a solution's file: its own, unless the file has another use for that."""
    return {name: f"control {name}" if name in _DATASETS else name for name in problem.controls}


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
    tables = problem.model_dump(exclude={"data", *_NAMED}, exclude_none=True)
    tables["data"] = {name: fingerprint(values) for name, values in problem.data.items()}
    flat = {f"{table}.{key}": value for table, entries in tables.items() for key, value in entries.items()}
    flat = {key: value for key, value in flat.items() if not (key in _BY_AXIS and isinstance(value, tuple))}
    flat |= {f"controls.{name}.axis": control.axis for name, control in problem.controls.items()}
    return flat | {key: formula.normalise(problem._text(key) or "") for key in formula_keys(problem)}
