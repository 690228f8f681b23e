"""Geometry that a grid and its halving round alike. The differences between their solutions do not show that error."""

import math
from collections.abc import Iterator
from functools import reduce

import numpy as np

from pmfg.problem.formula import Node, evaluate, names_in
from pmfg.problem.grid import Grid, volumes_of
from pmfg.problem.keys import formula_keys, tree
from pmfg.problem.model import Problem
from pmfg.problem.openings import Opening
from pmfg.problem.populations import members
from pmfg.sampling.averages import Averages, Region

_CONDITIONS = ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal")
_AVERAGED = ("game.initial_density", "game.final_density", "game.source")
_UNMEASURED = ("game.running_kernel", "game.terminal_kernel", "exits.", "aggregates.")
_LEAST_SHARE = 0.02
_MOST_CELLS = 2**22  # at once


def _is_hidden(asked: float, fine: float, coarse: float) -> bool:
    return abs(fine - coarse) < abs(asked - fine)


def rounded_opening(fine: list[Opening], coarse: list[Opening]) -> str | None:
    """An exit or a door whose width is off by more than halving the grid changes it."""
    for each in (each for each in fine if each.is_rounded):
        twins = [
            other.width
            for other in coarse
            if other.key == each.key and math.isclose(other.asked, each.asked, rel_tol=0.02)
        ]
        if any(_is_hidden(each.asked, each.width, width) for width in twins) or not twins:
            return f"the grids round {each.key} alike: {each.name} measures {each.width:.3g}, and not {each.asked:.3g}"
    return None


def rounded_region(problem: Problem, fine: Grid, coarse: Grid, error: float) -> str | None:
    """A condition of space whose region is off, likewise, by a greater share than the estimated `error`."""
    whole = math.prod(fine.sides)
    for member in members(problem):
        skipped = _UNMEASURED + _AVERAGED * (member.game.sampling == "average")
        for key in (key for key in formula_keys(member) if not key.startswith(skipped)):
            for node in _regions(tree(member, key), member):
                asked, sampled = _volumes(node, member, fine)
                scale = whole - asked if key == "grid.solid" else min(asked, whole - asked)
                is_off = abs(sampled - asked) > max(error, _LEAST_SHARE) * max(scale, fine.cell_volume)
                if is_off and _is_hidden(asked, sampled, _volumes(node, member, coarse)[1]):
                    return f"the grids round a region of {key} alike: it measures {sampled:.3g}, and not {asked:.3g}"
    return None


def _regions(node: Node, problem: Problem) -> Iterator[Node]:
    """The largest conditions in a formula that depend on the place alone. A product's conditions count together."""
    axes = set(problem.grid.axes)

    def is_region(part: Node) -> bool:
        is_joined = part.operation in ("multiply", "max") and all(map(is_region, part.arguments))
        names = names_in(part) - set(problem.parameters)
        return is_joined or (part.operation in _CONDITIONS and bool(names) and names <= axes)

    def factors(part: Node) -> list[Node]:
        return [each for one in part.arguments for each in factors(one)] if part.operation == "multiply" else [part]

    parts = factors(node)
    if conditions := [part for part in parts if is_region(part)]:
        yield reduce(lambda a, b: Node("multiply", (a, b)), conditions)
    for part in (part for part in parts if not is_region(part)):
        for argument in part.arguments:
            yield from _regions(argument, problem)


def _volumes(condition: Node, problem: Problem, grid: Grid) -> tuple[float, float]:
    """Of the region itself, and of the cells whose nodes lie in it."""
    (xs, *others), totals = [grid.nodes(axis) for axis in range(grid.dimension)], np.zeros(2)
    for rows in np.array_split(xs, min(len(xs), 1 + math.prod(grid.cells) // _MOST_CELLS)):
        volumes = volumes_of(grid, [np.searchsorted(xs, rows), *[...] * len(others)])
        points = dict(zip(grid.axes, np.meshgrid(rows, *others, indexing="ij", sparse=True), strict=True))
        averages = Averages(condition, Region(grid, [rows, *others], range(1), problem.parameters)).at(0)
        totals += (
            (volumes * averages).sum(),
            np.broadcast_to(volumes * evaluate(condition, problem.parameters | points), averages.shape).sum(),
        )
    return float(totals[0] * grid.cell_volume), float(totals[1] * grid.cell_volume)
