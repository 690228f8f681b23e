"""Numbers that are written as formulas of parameters."""

import math
from collections.abc import Mapping
from typing import Any, TypeVar

from pmfg.errors import InputError
from pmfg.problem.definitions import in_order
from pmfg.problem.formula import Node, evaluate, names_in, substitute
from pmfg.problem.grid import Grid
from pmfg.problem.names import written_out
from pmfg.problem.section import NumberFormula, Section, each_formula, has_formula
from pmfg.problem.spacing import SHARE, check_grading
from pmfg.problem.statement import Statement

S = TypeVar("S", bound=Section)


def _value(key: str, node: Node, parameters: Mapping[str, float]) -> float:
    if not math.isfinite(value := float(evaluate(node, parameters))):
        raise InputError(f"{key}: its formula gives {value}. Change it, or the parameters, to give a finite number.")
    return value


def number_of(problem: Statement, key: str, text: str, parameters: Mapping[str, float]) -> float:
    return _value(key, written_out(problem, key, text, list(parameters)), parameters)


def parameter_values(problem: Statement, written: Mapping[str, Any]) -> dict[str, float]:
    """Each may be a formula of the others."""
    values = {name: value for name, value in written.items() if not isinstance(value, str)}
    formulas = {name: text for name, text in written.items() if name not in values}
    trees = {name: written_out(problem, f"parameters.{name}", text, list(written)) for name, text in formulas.items()}
    for name in in_order("parameters", {name: names_in(node) for name, node in trees.items()}):
        values[name] = _value(f"parameters.{name}", trees[name], values)
    return {name: values[name] for name in written}


def with_numbers(problem: Statement, section: S, parameters: Mapping[str, float], prefix: str = "") -> S:
    """The section with its formulas of parameters evaluated, and checked as numbers are. It remembers the formulas."""
    prefix = prefix or section.prefix
    written = {key: each for key in section.model_fields_set if has_formula(each := section._as_written(key))}
    if not written:
        return section

    def value_of(key: str) -> Any:
        if key == "parameters":
            return {name: parameters[name] for name in written[key]}
        return each_formula(written[key], lambda text, _: number_of(problem, prefix + key, text, parameters))

    keys = section.model_dump(exclude_unset=True)
    is_calibrated = "discount" in written and _names_a_price(
        problem, f"{prefix}discount", written["discount"], parameters
    )
    numbers = {key: value_of(key) for key in sorted(written) if not (key == "discount" and is_calibrated)}
    try:
        result = type(section)(**keys | numbers)
    except InputError as error:
        raise InputError(prefix + str(error).removeprefix(section.prefix)) from None
    result._written = {key: (written[key], getattr(result, key)) for key in numbers}
    return result


def _names_a_price(problem: Statement, key: str, text: NumberFormula, parameters: Mapping[str, float]) -> bool:
    """A stationary game's discount may, and then stays a formula."""
    prices = list(problem.prices) if problem.grid.is_stationary else []
    return not names_in(written_out(problem, key, text, [*parameters, *prices])).isdisjoint(prices)


def with_gradings(problem: Statement, grid: Grid, parameters: Mapping[str, float]) -> Grid:
    """The grid with the parameters put into its gradings, which are then checked."""
    if not grid.graded_axes:
        return grid
    grid, trees = grid.model_copy(), []
    for text in grid.grading or ():
        node = written_out(problem, "grid.grading", text, [SHARE, *parameters])
        for name in names_in(node) - {SHARE}:
            node = substitute(node, name, Node("number", value=parameters[name]))
        trees.append(node)
    grid._gradings = tuple(trees)
    for axis in grid.graded_axes:
        grid.spacing(axis)
        check_grading(trees[axis])
    return grid
