"""What users are given of a system: the populations' fields side by side, and its scalars by name."""

from functools import partial
from typing import Any

import numpy as np

from pmfg.parallel.series import Series
from pmfg.postprocessing.costs import for_each
from pmfg.postprocessing.horizon import extend_to_horizon
from pmfg.postprocessing.population import PopulationOutputs
from pmfg.postprocessing.tallies import Tallies
from pmfg.problem.datasets import aggregate_datasets
from pmfg.scheme.system.point import Point, at_middles
from pmfg.scheme.system.steadiness import undetermined
from pmfg.scheme.system.system import System


class Outputs:
    """Made collectively, with the couplings updated to the point. `results` are the small datasets of a file."""

    def __init__(self, system: System, point: Point, parts: list[PopulationOutputs]) -> None:
        self._system, self.parts, problem, grid = system, parts, system.problem, system.grid
        self._point = point
        masses, outflows = np.array([part.mass for part in parts]), np.array([part.outflow for part in parts])
        per_time = 1 / grid.horizon if grid.is_stationary else 1.0
        self.kinetic_cost = per_time * sum(part.kinetic_cost for part in parts)
        self.mass_error = max(self._mass_error(group) for group in system.economy.groups)
        self.sizes: dict[str, np.ndarray] = {}  # for an aggregate, the integral of its magnitude
        self.results = self._aggregates(point)
        self.tallies = None
        if grid.is_stationary:
            self.results["mass"] = masses[:, 1].sum()
            self.results |= {"outflow": per_time * outflows[..., 1].sum(axis=0)} if problem.exits else {}
        elif any(part.tallies for part in parts):
            self.tallies = Tallies(masses.sum(axis=0), outflows.sum(axis=0))
        if problem.populations:
            self.results["population_mass"] = masses[:, 1] if grid.is_stationary else masses
        if system.equations.ergodic:
            constants = np.full(len(parts), np.nan)
            for index, group in system.equations.ergodic.items():
                constants[group] = point.scalars[index, 0]
            self.results["ergodic_constant"] = constants if problem.populations else constants[0]

    @property
    def costs(self) -> dict[str, Any]:
        """Those who switch count for each population by their share of the time in it."""
        system, found = self._system, dict[int, dict[str, float]]()
        for group in system.economy.groups:
            present = np.array([self.parts[p].mass[1:].mean() for p in group])
            everybody = sum(system.members[p].total for p in group)
            people = present if system.grid.is_stationary else everybody * present / (present.sum() or 1.0)
            found |= {p: for_each(self.parts[p].paid, float(size)) for p, size in zip(group, people, strict=True)}
        return {name: found[p] for p, name in enumerate(system.problem.populations)} or found[0]

    def _mass_error(self, group: list[int]) -> float:
        members, parts = [self._system.members[p] for p in group], [self.parts[p] for p in group]
        if self._system.grid.is_stationary and self._system.problem.exits:
            errors = sum(
                part.outflow[:, 1].sum() - member.arrivals for member, part in zip(members, parts, strict=True)
            )
        else:
            errors = sum(part.imbalance for part in parts)
        return float(np.abs(errors).max() / sum(member.total for member in members))

    def _aggregates(self, point: Point) -> dict[str, np.ndarray]:
        """An aggregate is its integral, and not the unknown that stood for it."""
        system, grid, equations = self._system, self._system.grid, self._system.equations
        used, found = dict(zip(equations.named, point.scalars, strict=False)), {}
        sizes = dict.fromkeys(system.problem.prices, 0.0)
        for name, (is_of_state, _) in system.economy.aggregates.items():
            values, magnitudes = equations.integrals(point, [name])[:, 0]
            found[name], sizes[name] = values, magnitudes.max()
            if name not in used:
                used[name] = values
                during = at_middles(values, system.initial[name]) if is_of_state and grid.order == 2 else values
                at_ends, in_steps = (
                    [each | {name: own} for each in given]
                    for given, own in ((point.at_end, values), (point.in_step, during))
                )
                point = point._replace(at_end=at_ends, in_step=in_steps)
        results, in_step = {}, {}
        for name, dataset in aggregate_datasets(system.problem).items():
            values, self.sizes[dataset] = found.get(name, used[name]), np.array(sizes[name])
            if grid.is_stationary:
                results[dataset] = values[0]
            elif name in found and system.economy.aggregates[name].is_of_state:
                results[dataset] = np.append(system.initial[name], values)
            else:
                results[dataset] = _at_times(values, grid.order)
                in_step[name] = values
        if in_step and system.conventions.clears_at_horizon:
            datasets = aggregate_datasets(system.problem)
            extend_to_horizon(system, in_step, {name: results[dataset] for name, dataset in datasets.items()})
        if results and not grid.is_stationary:
            self.sizes["by_step"] = np.reshape(list(self.sizes.values()), (-1, 1))
            results["by_step"] = np.array([used[name] for name in aggregate_datasets(system.problem)])
        return results

    def doubts(self) -> list[str]:
        """Warnings of stationary densities that are not unique. It is collective."""
        system, texts = self._system, []
        is_free = undetermined(system.members, system.switching.rates, self._point, system.is_crowded)
        for group in [group for group in system.economy.groups if is_free[group[0]]]:
            names = [name for p, name in enumerate(system.problem.populations) if p in group]
            who = f" of {', '.join(names)}" if names else ""
            is_sure = not system.is_crowded or (system.floor and system.floor.plan.room_count > 1)
            verb = "is not" if is_sure else "may not be"
            texts.append(
                f"grid.horizon: the stationary density{who} {verb} unique, since agents stay for ever, or nearly, in "
                "separate places, and their shares depend on where they start. "
                "This is one such density. Join the places, by some viscosity for instance, or set a finite horizon."
            )
        return texts

    def series(self) -> dict[str, Series]:
        each = [part.series() for part in self.parts]
        if any("phi_relative" in series for series in each):
            each = [{"phi_relative": series["phi"]} | series for series in each]
        found = {name: values for series in reversed(each) for name, values in series.items()}
        if self._system.problem.populations:
            found = {
                name: values._replace(components=(len(each), *values.components), at=partial(_stack, name, each))
                for name, values in found.items()
            }
        if not self._system.grid.is_stationary:
            return found
        times, density = self._system.slab.times, found["rho"].at
        found["rho"] = found["rho"]._replace(at=lambda _: density(1))
        return {name: values._replace(length=1, times=times) for name, values in found.items()}


def _stack(name: str, each: list[dict[str, Series]], index: int) -> np.ndarray:
    """A population without a cap has no pressure, and one without a control has NaN."""
    slices = [series[name].at(index) if name in series else None for series in each]
    absent = np.full_like(
        next(values for values in slices if values is not None), 0.0 if name == "pressure" else np.nan
    )
    return np.stack([absent if values is None else values for values in slices])


def _at_times(values: np.ndarray, order: int) -> np.ndarray:
    """From each step's start, or at second order its middle, by straight lines."""
    wide = np.pad(values, 1, "reflect", reflect_type="odd")
    return wide[1:] if order == 1 else (wide[:-1] + wide[1:]) / 2
