"""A solution's results in words, as rows of a label and a text."""

import math
from collections.abc import Iterable

import numpy as np

from pmfg.postprocessing.tallies import MILESTONES
from pmfg.problem.datasets import aggregate_datasets
from pmfg.storage.header import Header

Rows = list[tuple[str, str]]


def result_rows(header: Header) -> Rows:
    kinetic = "kinetic cost", f"{header.attributes['kinetic_cost']:.8g}"
    rows = [*_system(header), *_departures(header), *_costs(header), kinetic, *[each[:2] for each in header.remarks]]
    if math.isfinite(error := header.attributes.get("error", math.nan)):
        rows.append(("error", f"about {percent(error)}, on {header.problem.grid} at order {header.order}"))
    return rows


def percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.1 else f"{share:.0%}"


def _listed(label: str, names: Iterable[str], texts: Iterable[str]) -> Rows:
    lines = [f"{name}: {text}" for name, text in zip(names, texts, strict=False)]
    return [("" if index else label, line) for index, line in enumerate(lines)]


def _words(values: np.ndarray) -> str:
    """A number, or a series."""
    if not np.ndim(values):
        return f"{values:.8g}"
    text, ends, negligible = f"from {values[0]:.6g} to {values[-1]:.6g}", values[[0, -1]], 1e-6 * np.abs(values).max()
    if np.ptp(values) <= negligible:
        return f"{values[0]:.6g} throughout"
    is_wider = np.ptp(values) > 1.01 * np.ptp(ends) + negligible
    return f"{text}, between {values.min():.6g} and {values.max():.6g}" if is_wider else text


def _system(header: Header) -> Rows:
    problem, results, datasets = header.problem, header.results, aggregate_datasets(header.problem)
    rows = _listed(
        "populations", problem.populations, (f"mass {_words(each)}" for each in results.get("population_mass", ()))
    )
    for label, names in (("prices", problem.prices), ("aggregates", problem.aggregates)):
        rows += _listed(label, names, [_words(results[datasets[name]]) for name in names])
    if "ergodic_constant" in results:
        texts = list(map(_words, np.ravel(results["ergodic_constant"])))
        rows += _listed("ergodic cost", problem.populations, texts) or [("ergodic cost", texts[0])]
    if "outflow" in results:
        rows += [("inside", _words(results["mass"]))]
        rows += _listed("leaving by", problem.exits, [f"a rate of {_words(each)}" for each in results["outflow"]])
    return rows + ([] if header.attributes.get("unique", True) else [("density", "not unique")])


def _departures(header: Header) -> Rows:
    tallies, problem = header.tallies, header.problem
    if not (tallies and problem.exits):
        return []
    *left, inside = [f"{mass:.5g} ({mass / tallies.total:.1%})" for mass in (*tallies.outflow[:, -1], tallies.mass[-1])]
    rows = [*_listed("left by", problem.exits, left), ("still inside", inside)]
    for name, share in MILESTONES.items():
        time = tallies.time_to_leave(problem.grid.times, share)
        rows.append((f"{name} had left", "not within the horizon" if math.isnan(time) else f"at t = {time:.4g}"))
    return rows


def _costs(header: Header) -> Rows:
    def words(costs: dict[str, float]) -> str:
        parts = ", ".join(f"{name} {value:.4g}" for name, value in costs.items() if name != "total" and value)
        return f"{costs['total']:.6g}" + (f" ({parts})" if parts else "")

    costs, label = header.costs, "cost rate" if header.problem.grid.is_stationary else "mean cost"
    if costs is None:
        return []
    return _listed(label, costs, map(words, costs.values())) if header.problem.populations else [(label, words(costs))]
