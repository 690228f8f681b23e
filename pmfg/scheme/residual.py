"""How far the discrete equations are from holding.

    HJB          A* phi + H(q, rho) - f(rho) - K * rho
    continuity   A rho + B w - arrivals,    w = rho dH/dq

These are the defects in each cell. The residual is the largest of their root-mean-square values, in the game's units.
Continuity's is that of a cell's mass, so on a graded grid it is multiplied by the cell's volume over the mean.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pmfg.compiled.elementary import clip
from pmfg.compiled.kernels import helper, kernel
from pmfg.compiled.rows import Row, Span, add, at, copy, dot, fill, scratch, scratch_sides, side
from pmfg.parallel.metric import THINNESS, VOLUME, factors, gap_index, scale_by, width_index
from pmfg.parallel.slab import Frame, Slab, span_of, sum_squares
from pmfg.scheme.bounds import constrain, held_on
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.model import (
    NO_FIELD,
    Fields,
    Local,
    Model,
    evaluate_local,
    face_of,
    find_outflows,
    has_faces,
    moving_density,
    scale_fluxes,
    scratch_local,
)
from pmfg.scheme.operators import Outflow, accumulate, axis_of, noise_on
from pmfg.scheme.second_order.faces import scratch_face
from pmfg.scheme.walls import add_noise, keep_free, send_within

# Where a cell's own terms dwarf the unit, as under a huge cost, its HJB defect is judged beside this share of them.
# At the default tolerance that is some hundreds of roundings.
OWN_SHARE = 1e-7
# Under a law that is not Lipschitz, the last digit of phi shakes the flux of a crowd at rest, and rho must take that
# up. So the HJB defect is then also judged beside this share of what the crowd itself adds to the cost.
_CROWD_SHARE = 1 / 4
# A small defect costs much where phi is huge, and an allowance for rounding must not cover the crowd itself. So the
# duality gap, which no scaling of the defects enters, may be this many tolerances of what is at stake for the crowd.
GAP_ALLOWANCE = 10
_NO_FLUX = np.zeros((0, 0, 0))


class Residuals(NamedTuple):
    """Root-mean-square defects over all cells, in the game's units. NaN stands for one that was not measured."""

    continuity: float
    hjb: float = math.nan
    flux: float = math.nan

    @property
    def worst(self) -> float:
        return float(np.max(self))


def worst_of(residuals: Iterable[Residuals]) -> Residuals:
    return Residuals(*np.max(list(residuals), axis=0).tolist())


class Defects(NamedTuple):
    residuals: Residuals
    hjb: float  # the root mean square of the HJB defects times `merit_weights`, with no allowance for rounding
    in_crowd: float  # this rank's sum of rho times their magnitudes
    at_stake: float  # and of rho times |H|


class _Task(NamedTuple):
    balance: np.ndarray  # receives the defects of continuity
    hjb: np.ndarray = NO_FIELD  # receives those of HJB, if it is a field
    w: np.ndarray = _NO_FLUX  # if it is given, the flux that continuity is to take in place of phi's
    is_inclusion: bool = False  # HJB need only be an inequality where rho = 0.
    sums_gap: bool = True  # The sums for the duality gap are wanted.


def crowd_share(game: DiscreteGame) -> float:
    return 0.0 if game.law.is_lipschitz or game.law.has_jumps else _CROWD_SHARE


def measure(game: DiscreteGame, rho: np.ndarray, phi: np.ndarray, balance: np.ndarray) -> Residuals:
    """Both equations in every cell, from rho and phi alone. The defects of continuity are left in `balance`."""
    return _judge(game, game.fields(rho, phi), _Task(balance))


def measure_inclusion(game: DiscreteGame, u: np.ndarray, phi: np.ndarray, balance: np.ndarray) -> Residuals:
    """The paper's inclusion for u = (rho, w): HJB need only be an inequality where rho = 0."""
    return _judge(game, game.fields(u[0], phi), _Task(balance, w=u[1:], is_inclusion=True))


def measure_with_flux(game: DiscreteGame, rho: np.ndarray, phi: np.ndarray, w: np.ndarray) -> Residuals:
    """For a law that is not Lipschitz, under which the last digit of phi decides the flux of a crowd at rest.

    Continuity takes the given flux. That must be near the one that phi's slopes give, or be that of slopes near phi's.
    """
    slab, fields = game.slab, game.fields(rho, phi)
    residuals = _judge(game, fields, _Task(slab.field(), w=w))
    return residuals._replace(flux=slab.root_mean(_law_defects(slab.frame, game.model, fields, w))[0])


def excess_of(game: DiscreteGame, rho: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """The weighted excess of HJB, which is the multiplier of any bound."""
    model, out = game.model._replace(bounds=game.model.bounds.removed()), game.slab.field(2)
    defects(game, model, game.fields(rho, phi), out)
    return np.array(out[0])


def defects(game: DiscreteGame, model: Model, fields: Fields, out: np.ndarray) -> Defects:
    """As `measure`, under any model, leaving the defects of HJB and of continuity in `out`."""
    return _measure(game, model, fields, _Task(out[1], out[0], sums_gap=False))


def _judge(game: DiscreteGame, fields: Fields, task: _Task) -> Residuals:
    """The game's own equations, with the duality gap counted as a defect of HJB."""
    found = _measure(game, game.model, fields, task)
    gap = _duality_gap(game, fields, task.balance, found) / GAP_ALLOWANCE
    return found.residuals._replace(hjb=float(np.max([found.residuals.hjb, gap])))


def _duality_gap(game: DiscreteGame, fields: Fields, balance: np.ndarray, found: Defects) -> float:
    """By how much the defects let the crowd's mean phi differ from the costs that it pays, as a share of its stake:

    (|integral of (phi - its mean in the crowd) * continuity's defect| + integral of rho * |HJB's defect|) / mass
    """
    slab, sums = game.slab, np.zeros((4, game.grid.steps))
    for k, step in enumerate(slab.times, 1):
        slices = slab.weighed(fields.rho[k]), fields.phi[k], slab.weighed(balance[k])
        rho, phi, defect = (slab.inner(each).ravel() for each in slices)
        sums[:, step] = rho.sum(), rho @ phi, defect.sum(), defect @ phi
    totals = game.comm.sum([*sums.ravel(), found.in_crowd, found.at_stake])
    (masses, values, losses, weighted), (in_crowd, at_stake) = totals[:-2].reshape(sums.shape), totals[-2:]
    weighted -= losses * np.divide(values, masses, out=np.zeros_like(values), where=masses > 0)
    least = game.units.cost / game.units.time * game.units.density * slab.counted_volume
    return float((abs(weighted.sum()) + in_crowd) / max(at_stake, least))


def merit_weights(slab: Slab, model: Model) -> np.ndarray:
    """A slice of factors on HJB's defects, in the merit of Newton's method. They are 1 on even cells.

    An error in a slope makes a defect of (speed + nu / width) times that. So with these factors the same error counts
    alike in all cells, and the rounding between thin ones does not drown the rest.
    """
    weights = np.broadcast_to(1.0, slab.size)
    for axis in slab.grid.graded_axes:
        speed = slab.grid.sides[axis] / model.units.time
        nu = model.nu[axis] + (model.noise[axis].max(axis=0) if len(model.noise) else 0)
        noise = nu * slab.frame.inverse_h[axis]
        weights = np.minimum(weights, (speed + noise) / (speed + noise * slab.over_widths(axis)))
    return weights


def mass_squares(slab: Slab, balance: np.ndarray) -> float:
    """This rank's summed squares of continuity's defects, each times its cell's volume over a free cell's mean."""
    return float(sum_squares(slab.frame, slab.weighed(balance))) * (slab.counted / slab.counted_volume) ** 2


def _measure(game: DiscreteGame, model: Model, fields: Fields, task: _Task) -> Defects:
    slab, (length, time, density, cost) = game.slab, game.units
    weights = merit_weights(slab, model)[None] if slab.is_graded else NO_FIELD
    *squares, in_crowd, at_stake = _defects(slab.frame, model, fields, task, weights, crowd_share(game))
    game.close_balance(model, fields.rho, task.balance)
    continuity, plain, judged, flux = slab.root_mean(mass_squares(slab, task.balance), *squares)
    return Defects(
        Residuals(continuity * time / density, judged * time / cost, flux * time / length / density),
        plain,
        in_crowd,
        at_stake,
    )


class _Rounding(NamedTuple):
    """What the allowances for rounding go by."""

    stiffness: float  # what A* multiplies a rounding of phi by
    frame: Frame  # H multiplies it by the speeds over the gaps.
    crowd_share: float


@helper
def _add_graded_rates(frame: Frame, model: Model, where: tuple[Span, int], speed: Row, out: Row) -> None:
    """Those of motion and noise through one side. Noise counts twice, for the roundings on both sides of it."""
    (span, j), inverse_h = where, frame.inverse_h[where[1] // 2]
    over_gaps, over_widths = factors(frame.metric, gap_index(j), span), factors(frame.metric, width_index(j // 2), span)
    varied = noise_on(model.noise, j // 2, span)
    for i in range(span.n):
        nu = model.nu[j // 2] + (varied[i] if len(model.noise) else 0.0)
        out[i] += inverse_h * over_gaps[i] * (speed[i] + 2.0 * nu * inverse_h * over_widths[i])


@helper
def _allow_for_rounding(model: Model, rounding: _Rounding, span: Span, phi: Row, local: Local, out: Row) -> None:
    """Set out to the excess's weight, scaled down wherever it is judged beside more than the unit.

    The cost needs no place among a cell's terms, since it is the sum of the others.
    """
    unit, (hamiltonian, speeds, weight), rho = model.units.cost / model.units.time, local.motion, local.cells.rho
    n, frame = span.n, rounding.frame
    fill(n, out, 0.0)
    for j in range(local.cells.sides):
        if len(frame.metric):
            _add_graded_rates(frame, model, (span, j), side(speeds, j), out)
        else:
            add(n, out, frame.inverse_h[j // 2], side(speeds, j))
    for i in range(n):
        terms = OWN_SHARE * (weight[i] * abs(hamiltonian[i]) + (rounding.stiffness + weight[i] * out[i]) * abs(phi[i]))
        out[i] = clip(terms, unit, math.inf)
    if rounding.crowd_share:
        for i in range(n):
            crowding = clip(rho[i], 0.0, model.units.density) * abs(local.cost.derivative[i])
            out[i] = clip(rounding.crowd_share * crowding, out[i], math.inf)
    for i in range(n):
        out[i] = weight[i] * unit / out[i]


@kernel
def _defects(
    frame: Frame, model: Model, fields: Fields, task: _Task, weights: np.ndarray, share: float
) -> tuple[float, ...]:
    """The summed squares of the HJB defect, as it is and as it is judged, and of the given w less phi's flux.

    Then the sums over the crowd that `Defects` has.
    """
    room, plain, judged, outflows = scratch_local(), scratch(), scratch(), scratch_sides()
    allowed, stiffness = scratch(), frame.inverse_dt
    for axis, inverse_h in enumerate(frame.inverse_h):
        stiffness += 0.0 if len(frame.metric) else 4.0 * model.nu[axis] * inverse_h**2
    rounding = _Rounding(stiffness, frame, share)
    plain_total = judged_total = flux_total = in_crowd = at_stake = 0.0
    for k in range(1, frame.slices + 1):
        fill(task.balance.shape[1], at(task.balance, (k, 0)), 0.0)
        for row in range(len(frame.rows)):
            _, start, n = span = span_of(frame, k, row)
            local = evaluate_local(frame, model, span, fields, room)
            rho, balance = at(fields.rho, (k, start)), at(task.balance, (k, start))
            _allow_for_rounding(model, rounding, span, at(fields.phi, (k, start)), local, allowed)
            for defect, weight in ((plain, local.motion.weight), (judged, allowed)):
                for i in range(n):
                    defect[i] = weight[i] * local.excess[i]
                constrain(frame, model.bounds, span, held_on(span, fields.rho, fields.multiplier), weight, defect)
                for i in range(n if task.is_inclusion else 0):
                    defect[i] = clip(defect[i], -model.bounds.penalty * rho[i], math.inf)
                keep_free(model.walls, span, defect)
            judged_total += dot(n, judged, judged)
            if task.sums_gap:
                for i in range(n):
                    judged[i], allowed[i] = abs(plain[i]), abs(local.motion.weight[i] * local.motion.hamiltonian[i])
                for i in range(n if share else 0):
                    allowed[i] += share * clip(rho[i], 0.0, model.units.density) * abs(local.cost.derivative[i])
                keep_free(model.walls, span, allowed)
                scale_by(frame.metric, VOLUME, span, judged)
                scale_by(frame.metric, VOLUME, span, allowed)
                in_crowd += dot(n, rho, judged)
                at_stake += dot(n, rho, allowed)
            if len(task.hjb):
                copy(n, at(task.hjb, (k, start)), plain)
            scale_by(weights, 0, span, plain)
            plain_total += dot(n, plain, plain)

            accumulate(frame, span, fields.rho, balance)
            find_outflows(frame, model, fields, span, local, outflows)
            for axis in range(len(frame.strides)):
                flux = Outflow(side(outflows, 2 * axis), side(outflows, 2 * axis + 1))
                if len(task.w):
                    forward, backward = at(task.w, (2 * axis, k, start)), at(task.w, (2 * axis + 1, k, start))
                    for i in range(n):
                        flux_total += (flux.ahead[i] - forward[i]) ** 2 + (flux.behind[i] + backward[i]) ** 2
                        flux.ahead[i], flux.behind[i] = forward[i], -backward[i]
                moving = moving_density(fields, fields.middle, span)
                if len(model.noise):
                    add_noise(frame, model.walls, (span, axis, frame.inverse_h[axis]), model.noise, moving, flux)
                where = span, axis, axis_of(frame, axis), model.nu[axis]
                send_within(frame, model.walls, where, moving, flux, balance)
    return plain_total, judged_total, flux_total, in_crowd, at_stake


@kernel
def _law_defects(frame: Frame, model: Model, fields: Fields, w: np.ndarray) -> float:
    """The summed squares of the lesser of two distances in each cell, in flux and in slope, in the game's units."""
    room, faces, speeds, misfits = scratch_local(), scratch_face(), scratch_sides(), scratch_sides()
    scaling = scratch_sides()
    in_flux, in_slope, (length, time, density, cost), total = scratch(), scratch(), model.units, 0.0
    finest, sides = 0.0, 2 * len(frame.strides)
    for axis, inverse_h in enumerate(frame.inverse_h):
        finest = max(finest, inverse_h * model.stretch[axis])
    for k in range(1, frame.slices + 1):
        for row in range(len(frame.rows)):
            _, start, n = span = span_of(frame, k, row)
            local = evaluate_local(frame, model, span, fields, room)
            fill(n, in_flux, 0.0)
            fill(n, in_slope, 0.0)
            for j in range(sides):
                fill(n, side(scaling, j), 1.0)
            scale_fluxes(frame, model.walls, fields.middle, span, scaling)
            # All sides share the cell's values, unless each has its own.
            together = 1 if has_faces(fields, fields.middle) else sides
            for first in range(0, sides, together):
                place, cells, motion = face_of(frame, model, fields, (span, first), local, faces)
                for j in range(sides):
                    copy(n, side(speeds, j), side(motion.speeds, j))
                for j in range(first, first + together):
                    given, speed, sign = at(w, (j, k, start)), side(speeds, j), 1 - 2 * (j % 2)
                    factor, unit = side(scaling, j), density * length * model.stretch[j // 2] / time
                    for i in range(n):
                        carried = factor[i] * cells.rho[i]
                        in_flux[i] += ((sign * given[i] - carried * speed[i]) / unit) ** 2
                        speed[i] = sign * given[i] / carried if factor[i] or given[i] else 0.0
                model.law.compute_misfits(place, cells, speeds, misfits)
                for j in range(sides):
                    misfit, per_slope = side(misfits, j), length * model.stretch[j // 2] / cost
                    for i in range(n):
                        in_slope[i] += (misfit[i] * per_slope) ** 2
            phi = at(fields.phi, (k, start))
            thinness = factors(frame.metric, THINNESS, span)
            for i in range(n):
                # As in HJB, a phi that dwarfs the unit has an allowance for its rounding.
                rounding = OWN_SHARE * abs(phi[i]) * finest / (thinness[i] if len(frame.metric) else 1.0)
                square = in_slope[i] / clip(rounding * length / cost, 1.0, math.inf) ** 2
                total += square if square < in_flux[i] else in_flux[i]
    return total
