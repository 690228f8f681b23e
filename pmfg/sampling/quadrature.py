"""A formula's averages over cells: Gauss's rule, on smaller and smaller boxes where it jumps or has a narrow peak.

Each cell is treated by itself, so the result does not depend on the ranks.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pmfg.problem.formula import Node, names_in
from pmfg.problem.intervals import Enclosure
from pmfg.sampling.boxes import Boxes

_NEGLIGIBLE = 1e-8  # an error in a box's mass, as a share of the fullest cell's
_PLAIN = 1e-4  # Where the value at a box's centre is this near its average, Gauss's rule is taken on trust.
# The unsettled boxes that a cell may have, by dimension. A point or a flat face needs few, a curved edge ever more.
_MOST_BOXES = {1: 1024, 2: 48, 3: 12, 4: 12, 5: 12}
_SMOOTH_SHARE = 1 / 8  # Where the formula is smooth a box counts for less, since halving it soon ends.
_MOST_HALVINGS = 40
_BATCH = 512  # cells that are refined together


class Rule(NamedTuple):
    """Gauss's rule on some boxes: their averages, and their least and greatest samples."""

    average: np.ndarray
    least: np.ndarray
    greatest: np.ndarray


def gauss_orders(cells: Sequence[int]) -> list[int]:
    """An even number of points keeps clear of the seam, where a periodic axis's first cell is centred."""
    return [6 if count < 64 else 4 if count < 256 else 2 for count in cells]


@np.errstate(all="ignore")
def gauss(node: Node, boxes: Boxes, orders: Sequence[int]) -> Rule:
    average, least, greatest = (np.full(boxes.cell.shape, start) for start in (0.0, np.inf, -np.inf))
    used = [order if axis.name in names_in(node) else 1 for axis, order in zip(boxes.axes, orders, strict=True)]
    for rule in itertools.product(*[list(zip(*np.polynomial.legendre.leggauss(n), strict=True)) for n in used]):
        values = boxes.evaluate(node, [offset for offset, _ in rule])
        average += math.prod(weight / 2 for _, weight in rule) * values
        np.minimum(least, values, out=least)
        np.maximum(greatest, values, out=greatest)
    return Rule(average, least, greatest)


@np.errstate(all="ignore")
def refine(
    node: Node, cells: Boxes, orders: Sequence[int], first: Rule, peak: float, is_signed: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Improve on the rule for whole cells, whose largest average is `peak`. Returns the averages and their errors."""
    bounds = cells.enclose(node)
    error = _error(node, cells, orders, first, bounds, peak)
    along = _axes_to_halve(node, cells, bounds) * (error > _NEGLIGIBLE * peak)
    average, error, rough = first.average.flatten(), error.flatten(), np.flatnonzero(along)
    for start in range(0, len(rough), _BATCH):
        index = rough[start : start + _BATCH]
        boxes = cells.take(index)._replace(cell=np.arange(len(index)))
        better, doubt = _add_up(node, boxes.halved(along.ravel()[index]), peak)
        # Most formulas have a slight corner on a seam. The first rule stands there unless it missed more.
        change = np.abs(better - average[index])
        stands = (boxes.seams() > 0) & (change <= _PLAIN * peak)
        better, doubt = np.where(stands, average[index], better), doubt + stands * change
        sound = np.isfinite(better) & (is_signed | (better >= 0))  # A formula need not have a value at every point.
        average[index[sound]], error[index[sound]] = better[sound], doubt[sound]
    return average.reshape(along.shape), np.nan_to_num(error, posinf=0.0).reshape(along.shape)


def _add_up(node: Node, boxes: Boxes, peak: float) -> np.ndarray:
    """Each cell's average and its error, from boxes that fill it."""
    count, dimension = boxes.cell.max() + 1, len(boxes.axes)
    totals, orders = np.zeros((2, count)), [6 if dimension == 1 else 4] * dimension
    for halvings in range(_MOST_HALVINGS):
        bounds, volume = boxes.enclose(node), math.prod(boxes.sizes)
        # Where the formula is constant or has a break, a high order gains nothing.
        average = gauss(node, boxes, [2] * dimension).average
        error = np.where(np.isfinite(bounds.high - bounds.low), bounds.high - bounds.low, np.abs(average)) / 4
        if len(smooth := np.flatnonzero((bounds.breaks == 0) & (bounds.high > bounds.low))):
            part = boxes.take(smooth)
            rule = gauss(node, part, orders)
            part_bounds = Enclosure(*[values[smooth] for values in bounds])
            average[smooth], error[smooth] = rule.average, _error(node, part, orders, rule, part_bounds, 0.0)
        # The first rule may have missed the fullest cell.
        size = np.maximum(peak, np.abs(totals[0] + np.bincount(boxes.cell, average * volume, count)))[boxes.cell]
        unsettled = error * volume > _NEGLIGIBLE * size
        load = np.bincount(boxes.cell, unsettled * np.where(bounds.breaks, 1, _SMOOTH_SHARE), count)[boxes.cell]
        unsettled &= (load <= _MOST_BOXES[dimension]) & (halvings < _MOST_HALVINGS - 1)
        for total, values in zip(totals, (average, error), strict=True):
            total += np.bincount(boxes.cell[~unsettled], (values * volume)[~unsettled], count)
        if not unsettled.any():
            break
        boxes = boxes.take(np.flatnonzero(unsettled)).halved(_axes_to_halve(node, boxes, bounds)[unsettled])
    return totals


def _axes_to_halve(node: Node, boxes: Boxes, bounds: Enclosure) -> np.ndarray:
    named = sum(1 << index for index, axis in enumerate(boxes.axes) if axis.name in names_in(node))
    return np.where(bounds.breaks, bounds.breaks, named)


def _error(node: Node, boxes: Boxes, orders: Sequence[int], rule: Rule, bounds: Enclosure, peak: float) -> np.ndarray:
    """The likely error of a rule: by the bounds if it cannot be trusted, and otherwise by another rule."""
    spread, width = rule.greatest - rule.least, bounds.high - bounds.low
    # The samples may all have missed a peak. Bounds are not sharp, so a little room above them means nothing.
    is_rough = (bounds.breaks > 0) | (bounds.high > 1.1 * rule.greatest + spread)
    error = np.where(is_rough, np.where(np.isfinite(width), width, np.abs(rule.greatest)) / 4, 0.0)
    centre = boxes.evaluate(node, [0.0] * len(orders))
    curved = np.flatnonzero(~is_rough & (np.abs(rule.average - centre) > _PLAIN * peak))
    other = gauss(node, boxes.take(curved), [max(order - 1, 3) for order in orders]).average
    error.flat[curved] = np.abs(rule.average.flat[curved] - other)
    return error
