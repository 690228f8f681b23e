"""The problem: its tables together, and the checks that span them."""

import contextlib
import keyword
import math
import os
import re
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
from pydantic import PrivateAttr, ValidationInfo, field_validator, model_serializer, model_validator

from pmfg.errors import InputError
from pmfg.problem import formula, markup
from pmfg.problem.data import Map, RemoteMap, describe, fingerprint, read_map
from pmfg.problem.dimensions import NAMES_IN_FILES
from pmfg.problem.economy import check_groups, economy_of, require_common
from pmfg.problem.grid import Grid
from pmfg.problem.keys import BY_AXIS, NAMED, check_definitions, formula_keys, text_of, tree
from pmfg.problem.numbers import number_of, parameter_values, with_gradings, with_numbers
from pmfg.problem.polynomial import degree
from pmfg.problem.populations import check_each, control_names, members, own_parameters, parameters_of
from pmfg.problem.sampled import Functions
from pmfg.problem.section import Section, has_formula, named_tables
from pmfg.problem.statement import Statement
from pmfg.problem.tables import Control, Exit, Population, Price
from pmfg.readers.orientation import AXES
from pmfg.readers.reading import Faces, Origin, Reading

_KINDS: dict[str, type[Section]] = {"exits": Exit, "controls": Control, "prices": Price, "populations": Population}
OPTIONAL = (*_KINDS, "aggregates", "definitions")  # the tables that a file leaves out if they are empty
_IDENTIFIER = r"[A-Za-z_][A-Za-z0-9_]*"
# Any other built-in name may be the user's too: a call is told by its parentheses, and otherwise the user's wins.
_RESERVED = {"t", "rho", "pi"}
_FREE_TO_CHANGE = {"solver.tolerance", "solver.max_iterations", "solver.layout", "solver.error"}
REFINED = {"grid.cells", "grid.steps", "grid.order"}  # These are free to change too, on the way to a solver.error.


class Problem(Statement):
    """A mean-field game and how to solve it. Each section is an object, or a dict of its keys."""

    # For each map: how it was understood, and the options that read it again if it came from a file.
    _notes: dict[str, tuple[str, ...]] = PrivateAttr(default_factory=dict)
    _files: dict[str, dict[str, Any]] = PrivateAttr(default_factory=dict)
    _faces: dict[str, Faces] = PrivateAttr(default_factory=dict)  # of those whose pixels are uneven
    _functions: Functions = PrivateAttr(default_factory=Functions)
    _origins: dict[str, Origin] = PrivateAttr(default_factory=dict)  # of those from solutions, on a rank that has them

    @field_validator(*_KINDS, mode="before")
    @classmethod
    def _named_tables(cls, tables: Any, info: ValidationInfo) -> Any:
        return named_tables(tables, _KINDS[str(info.field_name)])

    @model_serializer(mode="wrap")
    def _with_one_law(self, dump: Callable[[Any], dict[str, Any]]) -> dict[str, Any]:
        return {name: table for name, table in dump(self).items() if name != "hamiltonian" or not self.controls}

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_names()
        self._evaluate_numbers()
        for name in self.data:
            self._read_map(name)
        everyone = members(self)
        check_each(everyone, Problem._check_crowd)
        if is_joint(self):
            check_groups(everyone, economy_of(everyone).groups)
        return self

    def _evaluate_numbers(self) -> None:
        """A common key that needs a population's own parameter stays a formula here, and is a number in each member."""
        own, written, tables = own_parameters(self), self.parameters, vars(self)
        if has_formula(written):
            try:
                values = parameter_values(self, written)
            except InputError:
                if not self.populations:
                    raise
                values = written | parameters_of(self, next(iter(self.populations)))
                values = {name: written[name] if name in own else values[name] for name in written}
            tables["parameters"], self._written = values, {"parameters": (written, values)}
        common = {name: value for name, value in self.parameters.items() if not isinstance(value, str)}
        shared = {name: common[name] for name in common if name not in own}
        for key in ("grid", "solver"):
            tables[key] = with_numbers(self, tables[key], shared)
        tables["grid"] = with_gradings(self, self.grid, shared)
        if self.solver.error and self.solver.method == "auto" and "order" not in self.grid.model_fields_set:
            tables["grid"] = self.grid.model_copy(update={"order": 2})
        for key in ("game", "hamiltonian"):
            with contextlib.suppress(*[InputError] if self.populations else []):
                tables[key] = with_numbers(self, tables[key], common)
        for name, keys in self.populations.items():
            parameters, prefix = parameters_of(self, name), f"populations.{name}."
            keys = with_numbers(self, keys, parameters, prefix)
            if keys.hamiltonian:
                law = with_numbers(self, keys.hamiltonian, parameters, f"{prefix}hamiltonian.")
                keys = keys.model_copy(update={"hamiltonian": law})
            self.populations[name] = keys

    def _read_map(self, name: str) -> None:
        source, populations = self.data[name], tuple(self.populations)
        if isinstance(source, dict) and isinstance(source.get("missing"), str):
            source = source | {"missing": number_of(self, f"data.{name}.missing", source["missing"], self.parameters)}
        if isinstance(source, Map) and isinstance(source.values, RemoteMap):
            self._faces[name] = source.faces
            self.data[name] = source = source.values
        fits = isinstance(source, RemoteMap) and source.shape[: -self.grid.dimension] in ((), (len(populations),))
        if not fits or source.ndim < self.grid.dimension:
            reading = read_map(name, source, self.grid, populations)
            self.data[name], self._notes[name] = reading.values, reading.notes
            if reading.faces:
                self._faces[name] = reading.faces
            if reading.origin:
                self._origins[name] = reading.origin
        if callable(source):
            self._functions[name] = source
        if isinstance(source, str | os.PathLike | dict):
            options = source if isinstance(source, dict) else {"file": source}
            self._files[name] = options | {"file": os.path.abspath(options["file"])}

    def _check_names(self) -> None:
        tables = {"parameters": list(self.parameters), "data": list(self.data), "controls": control_names(self)}
        tables |= {table: list(getattr(self, table)) for table in ("aggregates", "prices", "definitions")}
        own = {f"populations.{name}.parameters": list(keys.parameters) for name, keys in self.populations.items()}
        self._check_axes()
        homes = dict.fromkeys(self.grid.names or (), "grid.names")
        reserved = _RESERVED.union(() if self.grid.names else AXES)
        for table, names in (tables | own).items():
            for name in names:
                if not re.fullmatch(_IDENTIFIER, name):
                    raise InputError(f"{table}.{name}: a formula could not name it. Use letters, digits and _.")
                home = homes.setdefault(name, table)
                if name in reserved or not (home == table or (home.endswith("parameters") and table in own)):
                    meaning = "an axis" if home == "grid.names" else f"{home}.{name}"
                    where = "" if name in reserved else f", as {meaning}"
                    raise InputError(f"{table}.{name}: this name already has a meaning in formulas{where}. Rename it.")

    def _check_axes(self) -> None:
        names, densities = self.grid.names or (), [f"rho_{name}" for name in ("total", *self.populations)]
        for index, name in enumerate(names):
            if not re.fullmatch(_IDENTIFIER, name) or keyword.iskeyword(name):
                raise InputError(f"grid.names: a formula could not name {name!r}. Use a word of letters, digits and _.")
            if name in names[:index]:
                raise InputError(f"grid.names: two axes are called {name}. Rename one.")
            if name in {*_RESERVED, *densities, *NAMES_IN_FILES}:
                raise InputError(f"grid.names: {name} already has a meaning in formulas or in the results. Rename it.")

    def _check_crowd(self) -> None:
        """Of one population."""
        self._check_ends()
        if self.game.final_density is not None and (self.exits or self.game.source is not None):
            raise InputError(
                f"game.final_density: it carries one and the same crowd to a given end, so it has no meaning with "
                f"{'exits' if self.exits else 'game.source'}. Remove it, and steer the crowd by game.terminal_cost."
            )
        for key in ("running_kernel", "terminal_kernel") if self.grid.graded_axes else ():
            if getattr(self.game, key) is not None:
                raise InputError(
                    f"game.{key}: a kernel is applied by the FFT, which needs even cells. Remove grid.grading, or "
                    "write the interaction with [aggregates]."
                )
        for key in BY_AXIS:
            entries = getattr(self.game, key.removeprefix("game."))
            if isinstance(entries, tuple) and len(entries) != self.grid.dimension:
                axes = ", ".join(self.grid.axes)
                raise InputError(f"{key}: it has {len(entries)} formula(s). Give a list with one for each of {axes}.")
        check_definitions(self)
        for key in formula_keys(self):
            tree(self, key)
            if key == "grid.solid" or (key.startswith("exits.") and key.endswith(".where")):
                require_common(self, key)
        self._check_controls()

    def _check_ends(self) -> None:
        game = self.game
        if not self.grid.is_stationary:
            if game.initial_density is None and not (self._among and self._among.keys.mass == 0):
                raise InputError("game.initial_density: this key is required. Add it to the problem.")
            return
        ends = {"terminal_cost": game.is_charged, "terminal_kernel": game.terminal_kernel}
        for key, value in (ends | {"final_density": game.final_density}).items():
            if value:
                raise InputError(f"game.{key}: a stationary game has no end. Remove the key, or set grid.horizon.")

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
            if (found := degree(tree(self, key), formula.CONTROL.value, self.parameters)) != 1:
                fault = "is not affine in" if found else "does not depend on"
                raise InputError(
                    f"{key}: it {fault} {name}. Write it as a + b*{name}, if need be with the velocity as the control."
                )

    def _repr_html_(self) -> str:
        rows = [*markup.dotted(self.model_dump(exclude={"data"}, exclude_defaults=True))]
        rows += [(key, text) for key, text in (line.split(": ", 1) for line in describe_maps(self))]
        return markup.table(f"A mean-field game on {self.grid}", rows)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Problem) and self.solver == other.solver and not differences(self, other)


def is_joint(problem: Problem) -> bool:
    """Whether it has unknowns besides one crowd's fields in time, so that it is solved as a system."""
    return bool(
        problem.populations or problem._among or problem.aggregates or problem.prices or problem.grid.is_stationary
    )


def at_order(problem: Problem, order: int) -> Problem:
    return problem.model_copy(update={"grid": problem.grid.model_copy(update={"order": order})})


def on_grid(problem: Problem, other: Grid, order: int | None = None) -> Problem:
    """With another grid's cells and steps. Its maps stay as they are."""
    keys = {"cells": other.cells, "steps": other.steps, "order": order or problem.grid.order}
    return problem.model_copy(update={"grid": problem.grid.model_copy(update=keys)})


def differences(one: Problem, other: Problem) -> list[str]:
    """The keys whose change makes one problem's results useless to the other."""
    a, b = _identity(one), _identity(other)
    return [key for key in a | b if a.get(key) != b.get(key) and key not in _FREE_TO_CHANGE]


def has_own_motion(problem: Problem) -> bool:
    """Whether agents move otherwise than by the power law."""
    return bool(problem.controls) or problem.game.drift is not None


def ignores_constants(problem: Problem) -> bool:
    """Whether a cost that is the same everywhere only shifts phi, by an amount that is known beforehand."""
    return not (problem.exits or is_joint(problem))


def map_of(problem: Problem, name: str) -> Map:
    return Map(problem.data[name], problem._faces.get(name, {}))


def map_bytes(problem: Problem) -> int:
    return sum(8 * math.prod(values.shape) for values in problem.data.values())


def describe_maps(problem: Problem) -> list[str]:
    """Each map's shape, range and orientation, on the rank that holds them."""
    return [
        f"data.{name}: {describe(Reading(np.asarray(values), problem._notes.get(name, ())))}"
        for name, values in problem.data.items()
    ]


def doubtful_maps(problem: Problem) -> list[str]:
    """Warnings of maps from solutions that cannot be relied on, on the rank that holds them."""
    names = {name: origin.flaw for name, origin in reversed(problem._origins.items()) if origin.flaw}
    return [
        f"data.{name}: it comes from a solution that {flaw}, so this game inherits its error. Solve that one first."
        for flaw, name in {flaw: name for name, flaw in names.items()}.items()
    ]


def without_maps(problem: Problem) -> Problem:
    """A copy that is small enough to send to every rank: the maps from files are left behind."""
    populations = tuple(problem.populations)
    remote = {
        name: RemoteMap(values.shape, fingerprint(values), partial(_read_again, name, file, problem.grid, populations))
        for name, values in problem.data.items()
        if (file := problem._files.get(name))
    }
    light = problem.model_copy(update={"data": problem.data | remote})
    light._origins = {}
    return light


def _read_again(name: str, file: dict[str, Any], grid: Grid, populations: tuple[str, ...]) -> np.ndarray:
    return read_map(name, file, grid, populations).values


def _identity(problem: Problem) -> dict[str, Any]:
    tables = problem.model_dump(exclude={"data", "populations", *NAMED}, exclude_none=True)
    tables["data"] = {name: fingerprint(values) for name, values in problem.data.items() if not problem._among}
    tables["definitions"] = {name: formula.normalise(text) for name, text in problem.definitions.items()}
    flat = {f"{table}.{key}": value for table, entries in tables.items() for key, value in entries.items()}
    flat = {key: value for key, value in flat.items() if not (key in BY_AXIS and isinstance(value, tuple))}
    flat |= {f"controls.{name}.axis": control.axis for name, control in problem.controls.items()}
    flat |= {key: formula.normalise(text_of(problem, key) or "") for key in formula_keys(problem)}
    if not problem.populations:
        return flat
    own: dict[str, Any] = {"populations": list(problem.populations)}
    for (name, keys), member in zip(problem.populations.items(), members(problem), strict=True):
        entries = _identity(member) | {"mass": keys.mass}
        own |= {f"populations.{name}.{key}": value for key, value in entries.items() if value != flat.get(key)}
    return flat | own
