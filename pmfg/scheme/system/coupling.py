"""The part of a system's Jacobian that the populations' own leave out, in their units.

    L = d(population p's defects) / d(q's fields),    B = d(defects) / ds,    C = dG / d(fields),    E = dG / ds

How a formula answers to an aggregate, a price or another density is found by a finite difference, once in each Newton
step. One serves all the steps, since each step's equations use only that step's values.
"""

from typing import NamedTuple

import numpy as np

from pmfg.linalg.ties import Border, Link
from pmfg.parallel.slab import sum_squares
from pmfg.problem.formula import names_in
from pmfg.sampling.faces import beyond, on_face
from pmfg.scheme.jacobian import Expansion
from pmfg.scheme.motion import flux_of
from pmfg.scheme.residual import defects, mass_squares, merit_weights
from pmfg.scheme.system.point import Point
from pmfg.scheme.system.scalars import STEP, ScalarDefects
from pmfg.scheme.system.system import System

ALL_OTHERS = -1
# Where a density or a value is not determined, a stationary game's Jacobian needs a rate that does it. This one is for
# each unit of time, and is far too slow to hinder Newton's method.
_REGULARITY = 1e-9
_THIN = 1e-6  # of the mean density, which is added to a density for the size of its difference
# A price has no size of its own, so its difference is scaled until the defects change by about this.
_FELT, _NEAR_ENOUGH, _MOST_TRIES = 1e-6, 300, 5


class Origin(NamedTuple):
    """Where the derivative is taken. The lists go by population."""

    point: Point
    defects: np.ndarray
    scalar_defects: ScalarDefects
    expansions: list[Expansion]
    weights: list[np.ndarray]  # of the HJB defects

    @property
    def values(self) -> list[float]:
        """The units of phi."""
        return [each.value for each in self.expansions]


class _Flux(NamedTuple):
    """How a population's flux through each side answers to another's v."""

    source: int
    coefficients: np.ndarray


class Changes(NamedTuple):
    """A vector as the equations see it during each step."""

    u: list[np.ndarray]
    v: list[np.ndarray]
    scalars: np.ndarray


class Coupling:
    """Made collectively. The aggregates and the prices have no columns unless they are `free`."""

    def __init__(self, system: System, origin: Origin, dtype: type, free: bool) -> None:
        self._system, self._origin, self._dtype, equations = system, origin, dtype, system.equations
        self._members, self._slab, self._time = system.members, system.slab, system.grid.horizon
        self._densities = np.array([member.units.density for member in system.members])
        self.links: list[Link] = []
        self._fluxes: list[list[_Flux]] = [[] for _ in system.members]
        self.border = Border({}, {}, np.zeros((equations.count, equations.count, system.grid.steps)))
        self.units = origin.scalar_defects.sizes.copy()  # of the scalars
        self._add_switching()
        self._add_groups()
        for p in range(0 if origin.expansions[0].uncoupled else len(self._members)):
            for name, q in system.uses(p).items():
                if name in self._members[p].formulas.live_names:
                    self._add_density(p, name, q)
        for index in range(len(equations.named) * free):
            self._add_column(index)
        for p in range(len(self._members) * free):
            self._add_rows(p)
        del self._origin  # Its fields may be in memory that the linear solve takes back.
        self._links_to = [[link for link in self.links if link.target[0] == p] for p in range(len(self._members))]

    def _link(self, target: tuple[int, int], source: tuple[int, int], rate: np.ndarray | float) -> None:
        """For a derivative in the user's units. A sum of the others is one of densities in those."""

        def unit(member: int, component: int) -> float:
            return 1.0 if member == ALL_OTHERS else (self._origin.values, self._densities)[component][member]

        factor = self._time * unit(*source) / unit(*target)
        self.links.append(Link(target, source, np.asarray(np.multiply(rate, factor), self._dtype)))

    def _add_switching(self) -> None:
        rates, point = self._system.switching.rates, self._origin.point
        regularity = _REGULARITY * self._slab.grid.is_stationary
        for p, model in enumerate(point.models):
            leaving = sum(rate for (each, _), rate in rates.items() if each == p) + regularity / self._time
            turnover = (model.turnover + model.uniform_source) / self._time if self._slab.grid.is_stationary else 0.0
            if rates or regularity:
                self._link((p, 0), (p, 0), leaving)
                self._link((p, 1), (p, 1), leaving + turnover)
        for p in self._system.calibrated:
            self._link((p, 0), (p, 0), self._system.added_discount(p, point.scalars))
        for (p, q), rate in rates.items():
            self._link((p, 0), (q, 0), -rate)
            self._link((q, 1), (p, 1), -rate)

    def _pair(self, pairs: dict[tuple[int, int], np.ndarray], index: int, p: int) -> np.ndarray:
        if (index, p) not in pairs:
            pairs[index, p] = self._slab.field(2, dtype=self._dtype)
        return pairs[index, p]

    def _add_groups(self) -> None:
        equations, origin, (columns, rows, _) = self._system.equations, self._origin, self.border
        slab = self._slab
        for index, group in equations.closed.items():
            self.units[index] = 1 / self._time
            for p in group:
                self._pair(columns, index, p)[1, 1:-1] = origin.point.fields[p].rho[1:-1] / self._densities[p]
                share = self._densities[p] * self._slab.grid.cell_volume / origin.scalar_defects.sizes[index]
                volumes = slab.inner(slab.weighed(self._members[p].formulas.free))
                slab.own(self._pair(rows, index, p))[1] = share * volumes
        for index, group in equations.ergodic.items():
            self.units[index], mass = origin.values[group[0]] / self._time, sum(self._members[p].mass for p in group)
            for p in group:
                free = self._members[p].formulas.free
                self._pair(columns, index, p)[0, 1:-1] = free * origin.values[group[0]] / origin.values[p]
                share = origin.values[p] * self._slab.grid.cell_volume / (mass * origin.scalar_defects.sizes[index])
                slab.own(self._pair(rows, index, p))[0] = share * slab.weighed(slab.own(origin.point.fields[p].rho))

    def _change(self, p: int) -> np.ndarray:
        """Of a population's defects as its tables now stand, without HJB's weights."""
        point, out = self._origin.point, self._slab.field(2)
        weights = self._origin.weights[p][1:-1] / merit_weights(self._slab, point.models[p])
        defects(self._members[p], point.models[p], point.fields[p], out)
        out[:, 1:-1] -= self._origin.defects[p, :, 1:-1]
        out[0, 1:-1] = np.divide(out[0, 1:-1], weights, out=np.zeros_like(weights, float), where=weights > 0)
        return out

    def _nudged(self, p: int, name: str, given: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """With a little added to one density, and that little."""
        step = STEP * (np.abs(given[name]) + np.abs(given["rho"]) + _THIN * self._densities[p])
        return given | {name: given[name] + step}, step

    def _add_density(self, p: int, name: str, q: int) -> None:
        member, point, slab = self._members[p], self._origin.point, self._slab
        keys = [key for key in member.formulas.keys if key.startswith(("hamiltonian.", "controls."))]
        is_in_law = any(name in member.formulas.names(key) for key in keys)
        before = flux_of(member.slab, point.models[p], point.fields[p]) if is_in_law else None
        given, step = self._nudged(p, name, point.in_step[p])
        member.formulas.follow(given, name)
        self._link((p, 0), (q, 1), self._change(p)[0] / step)
        if before is not None:
            change = flux_of(member.slab, point.models[p], point.fields[p]) - before
            unit = self._time * (1.0 if q == ALL_OTHERS else self._densities[q]) / self._densities[p]
            for j, values in enumerate(change):
                values *= (1 - 2 * (j % 2)) * unit * slab.frame.inverse_h[j // 2] / self._carried(p, step, j)
                values *= slab.areas(j // 2)
            self._fluxes[p].append(_Flux(q, change.astype(self._dtype)))
        member.formulas.follow(point.in_step[p], name)

    def _carried(self, p: int, values: np.ndarray, j: int) -> np.ndarray:
        """Another density as the flux through a side sees it."""
        return (
            values if self._slab.grid.order == 1 else on_face(self._slab, self._members[p].formulas.is_open, values, j)
        )

    def _add_column(self, index: int) -> None:
        equations, origin, slab = self._system.equations, self._origin, self._slab
        name, point = equations.named[index], origin.point
        discounting = [p for p in self._system.calibrated if name in self._members[p].formulas.names("game.discount")]
        feeling = [p for p, each in enumerate(self._members) if name in each.formulas.live_names or p in discounting]
        is_price = index in equations.prices
        step = STEP * ((np.abs(point.scalars[index]).max() or 1.0) if is_price else origin.scalar_defects.sizes[index])
        for tries in range(1, _MOST_TRIES + 1):
            scalars = point.scalars.copy()
            scalars[index] += step
            in_step, at_end = (
                [each | {name: each[name] + step} for each in given] for given in (point.in_step, point.at_end)
            )
            squares = 0.0
            for p in feeling:
                self._members[p].formulas.follow(in_step[p], name)
                change = self._change(p)
                if p in discounting:
                    rise = self._system.added_discount(p, scalars) - self._system.added_discount(p, point.scalars)
                    slab.own(change[0])[...] += rise * slab.own(point.fields[p].phi)
                change[:, 1:-1] *= (self._time / np.array([origin.values[p], self._densities[p]]))[:, None, None]
                self._pair(self.border.columns, index, p)[:, 1:-1] = change[:, 1:-1] / STEP
                change[0, 1:-1] *= merit_weights(slab, point.models[p])
                squares += sum_squares(slab.frame, change[0]) + mass_squares(slab, change[1])
            moved = equations.defects(point._replace(scalars=scalars, in_step=in_step, at_end=at_end)).defects
            changes = (moved - origin.scalar_defects.defects) / origin.scalar_defects.sizes[:, None]
            self.border.corner[:, index], self.units[index] = changes / STEP, step / STEP
            felt = max(slab.root_mean(squares)[0], np.abs(changes).max())
            if not is_price or tries == _MOST_TRIES or not (felt < _FELT / _NEAR_ENOUGH or felt > _FELT * _NEAR_ENOUGH):
                break
            step *= min(_FELT / felt, 1e6) if felt else 1e6
        for p in feeling:
            self._members[p].formulas.follow(point.in_step[p], name)

    def _add_rows(self, p: int) -> None:
        """What a population's integrands take from the densities, and through its controls from phi."""
        system, (point, _, scalar_defects, expansions, _), slab = self._system, self._origin, self._slab
        equations, member, aggregates = system.equations, self._members[p], system.economy.aggregates
        names = [name for name in equations.aggregates if p in aggregates[name].integrands]
        controls = equations.controls(point, p, names)
        before = {name: equations.integrand(point, name, p, controls) for name in names}

        def derivative(name: str, given: dict[str, np.ndarray], step: np.ndarray | float) -> np.ndarray:
            factor = -slab.grid.cell_volume / scalar_defects.sizes[equations.aggregates.index(name)]
            return slab.weighed(equations.integrand(point, name, p, given) - before[name]) * (factor / step)

        for density, q in ({"rho": p} | system.uses(p)).items():
            moved = controls
            during, step = self._nudged(p, density, point.in_step[p])
            if controls and density == "rho" and member.law.may_jam:
                even = STEP * self._densities[p]
                moved = equations.controls(point, p, names, (-1, even))
                moved = {name: controls[name] + (moved[name] - controls[name]) * (step / even) for name in moved}
            elif controls and density in member.formulas.live_names:
                member.formulas.follow(during, density)
                moved = equations.controls(point, p, names)
                member.formulas.follow(point.in_step[p], density)
            for name in names:
                is_of_state, integrands = aggregates[name]
                if density in names_in(integrands[p]) or (moved is not controls and not is_of_state):
                    given, own = self._nudged(p, density, point.at_end[p]) if is_of_state else (during, step)
                    found = derivative(name, moved | {density: given[density]}, slab.own(own))
                    for each in [q] if q != ALL_OTHERS else [each for each in range(len(self._members)) if each != p]:
                        row = self._pair(self.border.rows, equations.aggregates.index(name), each)
                        slab.own(row)[1] += found * self._densities[each]
        for control in controls:
            axis, rise = slab.grid.axes.index(member.problem.controls[control].axis), STEP * expansions[p].slope
            for j in (2 * axis, 2 * axis + 1):
                moved = controls | {control: equations.controls(point, p, names, (j, rise))[control]}
                for name in [name for name in names if control in names_in(aggregates[name].integrands[p])]:
                    found = slab.field()
                    slab.own(found)[...] = (
                        derivative(name, moved, rise) * expansions[p].value * slab.frame.inverse_h[axis]
                    )
                    found *= slab.over_gaps(j)
                    found = found * member.formulas.reach[j] - beyond(slab, found * member.formulas.is_open[j], j ^ 1)
                    slab.fold(found, mirror=False)
                    slab.own(self._pair(self.border.rows, equations.aggregates.index(name), p))[0] += slab.own(found)

    @property
    def is_empty(self) -> bool:
        return not (self.links or self.border.columns or self.has_fluxes)

    @property
    def has_fluxes(self) -> bool:
        """Another density changes somebody's speed, which no link can say."""
        return any(self._fluxes)

    def felt_scales(self) -> np.ndarray:
        """The sizes of the aggregates and the prices that agents answer to, and infinity for the other unknowns."""
        is_felt = np.isin(range(len(self.units)), [index for index, _ in self.border.columns])
        return np.where(is_felt & self._system.equations.is_named, self.units, np.inf)[:, None]

    def mean_loss(self, p: int) -> float:
        """The rate at which a population's v is lost through its links. It is collective."""
        rate = sum(link.coefficient for link in self._links_to[p] if link.source == link.target == (p, 1))
        if np.ndim(rate) == 0:
            return float(rate)
        values = self._slab.own(rate * self._members[p].formulas.free + np.zeros((len(self._slab.times) + 2, 1)))
        return float(self._slab.comm.sum(values.sum())[0]) / self._slab.counted

    def single_links(self) -> list[Link]:
        """With one for each population in place of each sum."""
        return [
            Link(target, (each, component), coefficient * (density if q == ALL_OTHERS else 1.0))
            for target, (q, component), coefficient in self.links
            for each, density in enumerate(self._densities.tolist())
            if each == q or (q == ALL_OTHERS and each != target[0])
        ]

    def total_of(self, v: list[np.ndarray]) -> np.ndarray | None:
        """All the densities' changes together, if any population answers to that."""
        if not any(link.source[0] == ALL_OTHERS for link in self.links):
            return None
        return sum(each * self._dtype(density) for each, density in zip(v, self._densities, strict=True))  # type: ignore[return-value]

    def add(self, p: int, changes: Changes, total: np.ndarray | None, out: np.ndarray) -> None:
        """Add to a population's equations what the ties bring. It is collective."""
        others = total if total is None else total - changes.v[p] * self._dtype(self._densities[p])
        for (_, row), (q, component), coefficient in self._links_to[p]:
            source = others if q == ALL_OTHERS else changes[component][q]
            out[row, 1:-1] += np.broadcast_to(coefficient, out[row].shape)[1:-1] * np.asarray(source)[1:-1]
        for (index, each), column in self.border.columns.items():
            if each == p and self._slab.active:
                out[:, 1:-1] += column[:, 1:-1] * changes.scalars[index, :, None].astype(self._dtype)
        for q, coefficients in self._fluxes[p]:
            source, balance = others if q == ALL_OTHERS else changes.v[q], np.zeros_like(out[1])
            assert source is not None
            for j, coefficient in enumerate(coefficients):
                flow = coefficient * self._carried(p, source, j)
                balance += flow - beyond(self._slab, flow, j ^ 1)
            self._slab.fold(balance, mirror=False)
            out[1] += balance / self._slab.volumes

    def of_scalars(self, changes: Changes, x: np.ndarray, scalars: np.ndarray) -> np.ndarray:
        """The product's entries for the scalars' equations, from the vector itself too. It is collective."""
        equations, sums = self._system.equations, np.zeros(scalars.shape)
        for (index, p), row in self.border.rows.items() if self._slab.active else ():
            v = x[p, 1] if equations.holds_at_end[index] else changes.v[p]
            sums[index] += np.einsum("ki,ki->k", row[0, 1:-1], changes.u[p][1:-1], dtype=float)
            sums[index] += np.einsum("ki,ki->k", row[1, 1:-1], v[1:-1], dtype=float)
        ends, middles = (np.einsum("ijk,jk->ik", self.border.corner, each) for each in (scalars, changes.scalars))
        return self._slab.comm.sum(sums) + np.where(equations.holds_at_end[:, None], ends, middles)
