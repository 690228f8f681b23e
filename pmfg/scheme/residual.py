"""How far the discrete equations are from holding."""

import math
from typing import NamedTuple

import numpy as np

from pmfg.compiled.cache import helper, kernel
from pmfg.compiled.elementary import clip
from pmfg.compiled.rows import Row, at, copy, dot, fill, scratch, side
from pmfg.parallel.slab import Frame, span_of, sum_squares
from pmfg.scheme.bounds import constrain
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.model import NO_FIELD, Fields, Local, Model, evaluate_local, scratch_local
from pmfg.scheme.operators import Outflow, accumulate, axis_of, send

# Where a cell's own terms dwarf the unit, as under a huge price, its HJB defect is judged beside this share of them.
# At the default tolerance that is some hundreds of roundings.
OWN_SHARE = 1e-7
# Under a law that is not Lipschitz, the last digit of phi shakes the flux of a crowd at rest, and rho must take that
# up. So the HJB defect is then also judged beside this share of what the crowd itself adds to the cost.
_CROWD_SHARE = 1 / 4
_NO_FLUX = np.zeros((0, 0, 0))


class Residuals(NamedTuple):
    """Root-mean-square defects over all cells, in the game's units. NaN stands for one that was not measured."""

    continuity: float
    hjb: float = math.nan
    flux: float = math.nan

    @property
    def worst(self) -> float:
        return float(np.max(self))


class Defects(NamedTuple):
    residuals: Residuals
    hjb: float  # the root mean square of the HJB defects as they are, with no allowance for rounding


class _Task(NamedTuple):
    balance: np.ndarray  # receives the defects of continuity
    hjb: np.ndarray = NO_FIELD  # receives those of HJB, if it is a field
    w: np.ndarray = _NO_FLUX  # if it is given, the flux that continuity is to take in place of phi's


def crowd_share(game: DiscreteGame) -> float:
    return 0.0 if game.law.is_lipschitz else _CROWD_SHARE


def measure(game: DiscreteGame, rho: np.ndarray, phi: np.ndarray, balance: np.ndarray) -> Residuals:
    """Both equations in every cell, from rho and phi alone. The defects of continuity are left in `balance`."""
    return _measure(game, game.model, game.fields(rho, phi), _Task(balance)).residuals


def measure_inclusion(game: DiscreteGame, u: np.ndarray, phi: np.ndarray, balance: np.ndarray) -> Residuals:
    """The paper's inclusion for u = (rho, w): HJB need only be an inequality where rho = 0."""
    return _measure(game, game.model, game.fields(u[0], phi), _Task(balance, w=u[1:])).residuals


def defects(game: DiscreteGame, model: Model, fields: Fields, out: np.ndarray) -> Defects:
    """As `measure`, under any model, leaving the defects of HJB and of continuity in `out`."""
    return _measure(game, model, fields, _Task(out[1], out[0]))


def _measure(game: DiscreteGame, model: Model, fields: Fields, task: _Task) -> Defects:
    slab, (length, time, density, cost) = game.slab, game.units
    squares = _defects(slab.frame, model, fields, task, crowd_share(game))
    game.close_balance(fields.rho, task.balance)
    continuity, plain, judged, flux = slab.root_mean(sum_squares(slab.frame, task.balance), *squares)
    return Defects(Residuals(continuity * time / density, judged * time / cost, flux * time / length / density), plain)


class _Rounding(NamedTuple):
    """What the allowances for rounding go by."""

    stiffness: float  # what A* multiplies a rounding of phi by
    crowd_share: float


@helper
def _allow_for_rounding(model: Model, rounding: _Rounding, n: int, phi: Row, local: Local, out: Row) -> None:
    """Set out to the weighted excess, scaled down wherever it is judged beside more than the unit.

    The cost needs no place among a cell's terms, since it is the sum of the others.
    """
    unit, (hamiltonian, _, weight), rho = model.units.cost / model.units.time, local.motion, local.cells.rho
    for i in range(n):
        terms = OWN_SHARE * (weight[i] * hamiltonian[i] + rounding.stiffness * abs(phi[i]))
        out[i] = clip(terms, unit, math.inf)
    if rounding.crowd_share:
        for i in range(n):
            crowding = clip(rho[i], 0.0, model.units.density) * abs(local.cost.derivative[i])
            out[i] = clip(rounding.crowd_share * crowding, out[i], math.inf)
    for i in range(n):
        out[i] = weight[i] * local.excess[i] * unit / out[i]


@kernel
def _defects(frame: Frame, model: Model, fields: Fields, task: _Task, share: float) -> tuple[float, float, float]:
    """The summed squares of the HJB defect, as it is and as it is judged, and of the given w less phi's flux."""
    room, plain, judged, flux = scratch_local(), scratch(), scratch(), Outflow(scratch(), scratch())
    stiffness = frame.inverse_dt
    for inverse_h in frame.inverse_h:
        stiffness += 4.0 * model.nu * inverse_h**2
    plain_total = judged_total = flux_total = 0.0
    for k in range(1, frame.slices + 1):
        fill(task.balance.shape[1], at(task.balance, (k, 0)), 0.0)
        for row in range(len(frame.rows)):
            _, start, n = span = span_of(frame, k, row)
            local = evaluate_local(frame, model, span, fields, room)
            rho, balance = local.cells.rho, at(task.balance, (k, start))
            for i in range(n):
                plain[i] = local.motion.weight[i] * local.excess[i]
            _allow_for_rounding(model, _Rounding(stiffness, share), n, at(fields.phi, (k, start)), local, judged)
            for defect in (plain, judged):
                constrain(frame, model.bounds, span, rho, defect)
                for i in range(n if len(task.w) else 0):
                    defect[i] = clip(defect[i], -model.bounds.price * rho[i], math.inf)
            plain_total += dot(n, plain, plain)
            judged_total += dot(n, judged, judged)
            if len(task.hjb):
                copy(n, at(task.hjb, (k, start)), plain)

            accumulate(frame, span, fields.rho, balance)
            for axis in range(len(frame.strides)):
                up, down = side(local.motion.speeds, 2 * axis), side(local.motion.speeds, 2 * axis + 1)
                for i in range(n):
                    flux.ahead[i], flux.behind[i] = rho[i] * up[i], rho[i] * down[i]
                if len(task.w):
                    forward, backward = at(task.w, (2 * axis, k, start)), at(task.w, (2 * axis + 1, k, start))
                    for i in range(n):
                        flux_total += (flux.ahead[i] - forward[i]) ** 2 + (flux.behind[i] + backward[i]) ** 2
                        flux.ahead[i], flux.behind[i] = forward[i], -backward[i]
                send(axis_of(frame, axis), model.nu, n, rho, flux, balance)
    return plain_total, judged_total, flux_total
