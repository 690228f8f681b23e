"""The names that a problem's formulas know, and the refusal of one that a key does not allow."""

import re
from collections.abc import Collection
from functools import lru_cache

from pmfg.errors import InputError, suggest
from pmfg.problem import formula
from pmfg.problem.definitions import expand
from pmfg.problem.formula import Node, UnknownName
from pmfg.problem.statement import Statement
from pmfg.readers.orientation import AXES

_parse = lru_cache(maxsize=1024)(formula.parse)


def controls_of(problem: Statement) -> list[str]:
    """Those of every population."""
    return list(problem._among.controls if problem._among else problem.controls)


def users_names(problem: Statement) -> dict[str, str]:
    """What each is."""
    tables = {
        "a parameter": problem.parameters,
        "a map": problem.data,
        "an aggregate": problem.aggregates,
        "a price": problem.prices,
        "a definition": problem.definitions,
        "a control": controls_of(problem),
    }
    return {name: kind for kind, table in tables.items() for name in table}


def parse_as(problem: Statement, key: str, text: str, allowed: Collection[str]) -> Node:
    """The tree of a text that may use the `allowed` names and the definitions, which are left as names."""
    try:
        return _parse(text, key, (*allowed, *problem.definitions), tuple(users_names(problem)))
    except UnknownName as error:
        raise InputError(f"{error}{_advice(problem, error.name, allowed)}") from None


def written_out(problem: Statement, key: str, text: str, allowed: Collection[str]) -> Node:
    """Likewise, with the definitions written out."""

    def parse_definition(name: str) -> Node:
        return parse_as(problem, f"{key}, through definitions.{name}", problem.definitions[name], allowed)

    return expand(parse_as(problem, key, text, allowed), key, problem.definitions, parse_definition)


def _meanings(problem: Statement) -> dict[str, str]:
    populations = problem._among.populations if problem._among else problem.populations
    meanings = {name: f"a parameter of {each}" for each, keys in populations.items() for name in keys.parameters}
    meanings |= dict.fromkeys(AXES, "an axis that the grid lacks") | dict.fromkeys(problem.grid.axes, "a coordinate")
    meanings |= dict.fromkeys(["rho", "rho_total", *[f"rho_{name}" for name in populations]], "a density")
    return meanings | {"t": "the time"} | users_names(problem)


def _advice(problem: Statement, name: str, allowed: Collection[str]) -> str:
    meanings = _meanings(problem)
    barred = set(meanings) - {*allowed, *problem.definitions} | ({"t"} if problem.grid.is_stationary else set())
    for _ in problem.definitions:
        barred |= {each for each, text in problem.definitions.items() if barred & set(re.findall(r"\w+", text))}
    offered = [each for each in (*allowed, *problem.definitions) if each not in barred]
    if name in meanings:
        return f": it is {meanings[name]}, and this key may use only {', '.join([*offered, 'numbers'])}."
    return f". {suggest(name, [*offered, 'pi'])} Named numbers go under [parameters]."
