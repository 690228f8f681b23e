"""Checking a solution file against its own problem, on any ranks."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pmfg.analysis.exploitability import exploitability
from pmfg.analysis.identity import value_on_entry
from pmfg.analysis.saved_game import SavedFields, open_saved, remarks_with_saved, scalars_in
from pmfg.parallel.communicator import Communicator
from pmfg.postprocessing.outputs import Outputs
from pmfg.postprocessing.population import PopulationOutputs
from pmfg.postprocessing.remark import Remark
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.residual import GAP_ALLOWANCE, OWN_SHARE, crowd_share, measure, measure_inclusion, measure_with_flux
from pmfg.scheme.scales import Scales
from pmfg.scheme.system.point import Point
from pmfg.scheme.system.system import System
from pmfg.storage.header import Header


class Verdict(NamedTuple):
    findings: list["Finding"]
    remarks: list[Remark]


class Finding(NamedTuple):
    """A figure and its limit. It is NaN if it could not be computed, and then it fails."""

    name: str
    value: float
    limit: float
    advice: str = ""  # for when it is NaN

    @property
    def passes(self) -> bool:
        return abs(self.value) <= self.limit


@np.errstate(all="ignore")
def equations_hold(comm: Communicator, source: Path) -> bool:
    """Whether each population's fields pass, by the scheme of the release that wrote them."""
    system, saved, _ = open_saved(comm, source)
    return all(finding.passes for findings, _ in _of_members(system, saved)[2] for finding in findings)


def _of_members(
    system: System, saved: SavedFields
) -> tuple[Point, list[float], list[tuple[list[Finding], PopulationOutputs]]]:
    """With the means of an ergodic phi. The couplings are left as they are at the saved point."""
    point = system.update_couplings(list(saved.rho), list(saved.phi), scalars_in(system, saved.header))
    gauges = system.gauges(list(saved.phi))
    each = [_of_crowd(member, saved, p, gauges[p] * saved.is_relative) for p, member in enumerate(system.members)]
    return point._replace(controls=saved.controls), gauges, each


@np.errstate(all="ignore")
def verify(comm: Communicator, source: Path) -> Verdict:
    """Of the populations' findings, the worst of each kind is given."""
    system, saved, (has_room, is_double) = open_saved(comm, source)
    (point, gauges, each), equations, worst = _of_members(system, saved), system.equations, dict[str, Finding]()
    for finding in (finding for findings, _ in each for finding in findings):
        worst[finding.name] = max(
            worst.get(finding.name, finding), finding, key=lambda one: np.nan_to_num(one.value, nan=np.inf)
        )
    outputs = Outputs(system, point, [own for _, own in each])
    defects, findings = np.abs(equations.defects(point).relative).max(axis=1), list(worst.values())
    findings += [
        Finding(f"clearing by {equations.named[index]}", defects[index], saved.limit) for index in equations.prices
    ]
    if equations.ergodic and not saved.is_relative:
        means = np.divide(gauges, [member.units.cost for member in system.members])
        findings.append(Finding("mean of phi", np.abs(means).max(), saved.limit))
    if equations.aggregates:
        findings.append(Finding("aggregates residual", defects[: len(equations.aggregates)].max(), saved.limit))
    if outputs.results:
        findings.append(Finding("error in the results", _results_error(saved.header, outputs), saved.limit))
    findings += _of_all(system.members[0], saved, outputs)
    remarks = remarks_with_saved(saved.header, lambda: outputs.parts)
    fields, advice = (saved.rho, saved.phi, saved.multipliers), "the best response could not be solved"
    if has_room:
        gains = exploitability(system, fields, point.scalars, is_double)
    else:
        gains, advice = [math.nan] * len(each), "it needs more memory; verify on more nodes"
    names = [f"exploitability of {name}" for name in system.problem.populations] or ["exploitability"]
    for p, (name, gain) in enumerate(zip(names, gains, strict=True)):
        at_stake = _cost_at_stake(system.members[p], system.scales[p], each[p][1])
        findings.append(Finding(name, gain, saved.limit * at_stake, advice))
    return Verdict(findings, remarks)


def _of_crowd(
    game: DiscreteGame, saved: SavedFields, p: int, gauge: float = 0.0
) -> tuple[list[Finding], PopulationOutputs]:
    """It adds a final density's multiplier to the saved ones."""
    slab, method, allowed = game.slab, game.problem.solver.method, saved.allowed
    u, rho, phi, (first, last) = saved.u[p], saved.rho[p], saved.phi[p], saved.ends[:, p]
    has_flux = method != "auto" or not game.law.is_lipschitz
    if method != "auto":
        residuals = measure_inclusion(game, u, phi, slab.field())
    else:
        residuals = measure_with_flux(game, rho, phi, u[1:]) if has_flux else measure(game, rho, phi, slab.field())
    outputs = PopulationOutputs(game, rho, phi, u[1:] if has_flux and game.floor else None, gauge=gauge)
    findings = [
        Finding("continuity residual", residuals.continuity, allowed.continuity),
        Finding("HJB residual", residuals.hjb, allowed.hjb),
        *([Finding("flux residual", residuals.flux, allowed.flux)] if has_flux else []),
    ]
    if saved.is_relative:
        findings.append(Finding("phi against relative", saved.level_error(p, slab, outputs.levels), 1e-12))
    if game.grid.order == 1 and not (game.model.closes_by_mean or game.law.has_jumps or game.follows_jams):
        findings.append(
            Finding("phi against the costs", _identity_error(game, rho, phi, outputs), _identity_limit(game, saved))
        )
    if game.grid.is_stationary:
        return findings, outputs
    at_start = (first - game.start.values) / game.units.density
    at_end = (last - outputs.terminal) / np.maximum(game.units.cost, OWN_SHARE * np.abs(outputs.terminal))
    if game.model.sparse:  # phi(T) is then huge where nobody is; it is weighted as HJB is.
        at_end *= np.minimum(1, rho[-2] / game.model.sparse)
    if slab.is_last:
        saved.multipliers[p, -2] += sum(term.terminal_multiplier(last) for term in game.terms) * game.discount.later
    start, end = (
        math.sqrt(slab.integral(difference**2, counts) / math.prod(game.grid.sides))
        for difference, counts in ((at_start, slab.is_first), (at_end, slab.is_last))
    )
    findings += [Finding("error in rho(0)", start, saved.limit), Finding("error in phi(T)", end, allowed.hjb)]
    return findings, outputs


def _identity_limit(game: DiscreteGame, saved: SavedFields) -> float:
    """Where the duality gap did not count in the residual, only a gross one fails."""
    return max(GAP_ALLOWANCE * saved.limit, 0.0 if game.conventions.counts_gap else math.sqrt(saved.limit))


def _identity_error(game: DiscreteGame, rho: np.ndarray, phi: np.ndarray, outputs: PopulationOutputs) -> float:
    """How far the crowd's phi, or the ergodic constant, is from the costs that it pays, as a share of those."""
    paid, slab = outputs.paid, game.slab
    worth = value_on_entry(game, rho, phi, outputs.levels, outputs.terminal)
    duration = game.units.time if game.grid.is_stationary else 1.0
    volume = slab.counted_volume / slab.grid.steps * slab.grid.cell_volume
    least = game.units.cost * game.units.density * volume / duration
    return (worth - sum(paid.values())) / max(least, sum(map(abs, paid.values())))


def _of_all(game: DiscreteGame, saved: SavedFields, outputs: Outputs) -> list[Finding]:
    """Of the populations together. The game is any one's."""
    rho, outside = game.slab.own(saved.rho), game.slab.inner(game.formulas.free) == 0
    trespassers, negative = game.comm.sum([np.count_nonzero(rho[:, :, outside]), (rho < 0).sum()]).tolist()
    tallies = [Finding("error in the tallies", _tally_error(saved.header, outputs), saved.limit + 1e-14)]
    return [
        Finding("mass error", outputs.mass_error, saved.allowed.continuity + 1e-14),
        *(tallies if outputs.tallies else []),
        *([Finding("crowded solid cells", trespassers, 0)] if game.floor else []),
        Finding("negative cells", negative, 0),
        Finding("failed checksums", saved.altered, 0),
    ]


def _tally_error(header: Header, outputs: Outputs) -> float:
    """How far the saved mass and outflow are from the fields', as a share of the crowd."""
    saved, found = header.tallies, outputs.tallies
    if not (saved and found and all(a.shape == b.shape for a, b in zip(saved, found, strict=True))):
        return math.nan
    return float(np.abs(np.vstack(saved) - np.vstack(found)).max() / found.total)


def _results_error(header: Header, outputs: Outputs) -> float:
    """How far the saved aggregates, prices and masses are from the fields', each as a share of its size."""
    errors = []
    for name, found in outputs.results.items():
        saved = header.results.get(name, np.zeros(0))
        if np.shape(saved) != np.shape(found):
            return math.nan
        apart = np.where(np.isnan(saved) & np.isnan(found), 0.0, np.abs(saved - found))
        errors.append(np.max(apart / (outputs.sizes.get(name, 0.0) + np.nanmax(np.abs(found)) + 1e-300)))
    return float(np.max(errors))


def _cost_at_stake(game: DiscreteGame, scales: Scales, outputs: PopulationOutputs) -> float:
    """The unit of cost, or what an agent pays for moving if that is more, or what HJB is judged beside."""
    crowding = crowd_share(game) * scales.aversion * game.units.density * game.units.time
    return max(game.units.cost, outputs.kinetic_cost / max(game.total, game.place.least_total), crowding)
