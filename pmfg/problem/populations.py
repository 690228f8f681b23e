"""Each population as a problem of its own, whose formulas may name the others."""

import contextlib
import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar

import numpy as np

from pmfg.errors import InputError, suggest
from pmfg.problem.data import RemoteMap
from pmfg.problem.numbers import parameter_values, with_numbers
from pmfg.problem.section import has_formula
from pmfg.problem.statement import Among, Statement
from pmfg.problem.tables import CROWD_KEYS, Game, Hamiltonian, Population

P = TypeVar("P", bound=Statement)

OTHERS = "the others"  # in a formula, the sum of the other populations' densities


def control_names(problem: Statement) -> list[str]:
    """Of all the populations."""
    tables = [_law_of(problem, keys)[1] for keys in problem.populations.values()] or [problem.controls]
    return list(dict.fromkeys(name for table in tables for name in table))


def maps_by_population(problem: Statement) -> list[str]:
    return [name for name, values in problem.data.items() if values.ndim > problem.grid.dimension]


def parameters_of(problem: Statement, name: str) -> dict[str, float]:
    """A population's. A common one that is a formula is evaluated with the population's own."""
    own = problem.populations[name]._as_written("parameters")
    try:
        return parameter_values(problem, problem._as_written("parameters") | own)
    except InputError as error:
        is_own = re.split(r"[.:,]", str(error))[1] in own
        raise InputError(
            f"populations.{name}.{error}" if is_own else str(error).replace(":", f", for {name}:", 1)
        ) from None


def own_parameters(problem: Statement) -> frozenset[str]:
    """Those that may differ between the populations."""
    names = frozenset[str]().union(*[each.parameters for each in problem.populations.values()])
    if not has_formula(problem._as_written("parameters")):
        return names
    tables = [parameters_of(problem, name) for name in problem.populations]
    return names | {name for name in problem.parameters if any(each[name] != tables[0][name] for each in tables)}


def members(problem: P) -> list[P]:
    """One for each population; or the problem itself, if it has none."""
    return [_member(problem, name) for name in problem.populations] or [problem]


def _law_of(problem: Statement, keys: Population) -> tuple[Hamiltonian, dict[str, Any]]:
    if keys.hamiltonian is None and keys.controls is None:
        return problem.hamiltonian, problem.controls
    return keys.hamiltonian or Hamiltonian(), keys.controls or {}


def _member(problem: P, name: str) -> P:
    keys, maps = problem.populations[name], maps_by_population(problem)
    among = Among(name, problem.populations, tuple(control_names(problem)), own_parameters(problem).union(maps))
    for other in keys.switch:
        if other == name or other not in problem.populations:
            others = [each for each in problem.populations if each != name]
            fault = "it is this population itself" if other == name else "there is no such population"
            fix = suggest(other, others) if others else "Remove it."
            raise InputError(f"populations.{name}.switch.{other}: {fault}. {fix}")
    parameters, (hamiltonian, controls) = parameters_of(problem, name), _law_of(problem, keys)
    with blaming(among):
        game = Game(**(problem.game.model_dump() | keys.model_dump(include=set(CROWD_KEYS), exclude_none=True)))
        game, hamiltonian = with_numbers(problem, game, parameters), with_numbers(problem, hamiltonian, parameters)
    index = list(problem.populations).index(name)
    tables = {
        "game": game,
        "hamiltonian": hamiltonian,
        "controls": controls,
        "parameters": parameters,
        "data": problem.data | {each: _part(problem.data[each], index) for each in maps},
        "populations": {},
    }
    member = problem.model_copy(update=tables)
    member._among = among
    return member


def _part(values: Any, index: int) -> Any:
    if isinstance(values, RemoteMap):
        return RemoteMap(values.shape[1:], None, partial(np.take, values, index, 0))
    return values[index]


def named_for(among: Among | None, text: str) -> str:
    """A message that begins with a key, with that key as the population has it, if it has its own."""
    table, key = re.findall(r"^(\w*)\.?(\w*)", text)[0]
    if among and (table == "switch" or getattr(among.keys, key if table == "game" else table, None) is not None):
        return f"populations.{among.name}.{text.removeprefix('game.')}"
    return text


@contextlib.contextmanager
def blaming(among: Among | None) -> Iterator[None]:
    """A refusal within the block names the population."""
    try:
        yield
    except InputError as error:
        if among is None or str(error).startswith("populations."):
            raise
        text = named_for(among, str(error))
        raise InputError(text.replace(":", f", for {among.name}:", text == str(error))) from None


def check_each(everyone: list[P], check: Callable[[P], None]) -> None:
    """A refusal names the population, unless all have the same fault in a common key."""
    faults = []
    for member in everyone:
        try:
            check(member)
        except InputError as error:
            faults.append((member._among, error))
    for among, fault in faults:
        is_common = len(faults) == len(everyone) and len({str(each).partition(":")[0] for _, each in faults}) == 1
        with blaming(None if is_common and named_for(among, str(fault)) == str(fault) else among):
            raise fault
