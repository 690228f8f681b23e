"""The words with which a run closes."""

import math
import shlex
from collections.abc import Iterable

import numpy as np

from pmfg.outcome import Outcome
from pmfg.problem.datasets import aggregate_datasets
from pmfg.scheme.residual import Residuals
from pmfg.scheme.rooms.tallies import MILESTONES
from pmfg.solvers.memory import describe
from pmfg.storage.directory import LOG, Directory
from pmfg.storage.header import Header
from pmfg.storage.status import SOLUTION


def _reachable(residual: float) -> str:
    """A round tolerance with some room, since a floor is noisy."""
    unit = 10.0 ** math.floor(math.log10(2 * residual))
    return f"{math.ceil(2 * residual / unit) * unit:.0e}"


def verdict(header: Header) -> str:
    """The outcome, and what to do about it."""
    residual, solver, count = header.attributes["residual"], header.problem.solver, len(header.history)
    reached = f"after {count} iterations, residual {residual:.2e}"
    match header.attributes["outcome"]:
        case Outcome.CONVERGED:
            return f"Converged {reached}"
        case Outcome.ROUND_OFF:
            return (
                f"Not converged {reached}: round-off keeps the tolerance {solver.tolerance:g} out of reach. "
                f"solver.tolerance = {_reachable(residual)} is reachable."
            )
        case Outcome.FIRST_ORDER:
            return (
                f"Not converged at order 2 after {count} iterations. The first-order answer is kept, with residual "
                f"{residual:.2e}. A finer grid or more viscosity helps order 2; or set grid.order = 1."
            )
        case Outcome.ITERATION_LIMIT:
            return (
                f"Not converged {reached}: the limit was reached. Raise solver.max_iterations and run again to go on."
            )
    if header.closes_by_mean:
        return (
            f"Not converged {reached}: the solver stalled. Check that the game has a solution, and raise grid.steps "
            "until the crowd crosses no more than two cells in each. Some viscosity makes it easier too."
        )
    if header.problem.prices:
        return (
            f"Not converged {reached}: the solver stalled. Check that each market can clear, and give its price "
            "bounds near the answer."
        )
    softer = "a control's square in its cost" if header.problem.controls else "a larger hamiltonian.epsilon"
    return (
        f"Not converged {reached}: the solver stalled. Check that the game has a solution. More viscosity or "
        f"{softer} makes a game easier."
    )


def _departures(header: Header) -> dict[str, str]:
    tallies, problem = header.tallies, header.problem
    if not (tallies and problem.exits):
        return {}

    def people(mass: float) -> str:
        return f"{mass:.5g} ({mass / tallies.total:.1%})"

    exits = [f"{name}: {people(left)}" for name, left in zip(problem.exits, tallies.outflow[:, -1], strict=True)]
    rows = {"left by": ("\n" + " " * 17).join(exits), "still inside": people(tallies.mass[-1])}
    for name, share in MILESTONES.items():
        time = tallies.time_to_leave(problem.grid.times, share)
        rows[f"{name} had left"] = "not within the horizon" if math.isnan(time) else f"at t = {time:.4g}"
    return rows


def _society(header: Header) -> list[tuple[str, str]]:
    """Its populations and numbers, each by its name."""
    problem, results = header.problem, header.results

    def words(values: np.ndarray) -> str:
        if not np.ndim(values):
            return f"{values:.8g}"
        text, ends = f"from {values[0]:.6g} to {values[-1]:.6g}", values[[0, -1]]
        is_wider = np.ptp(values) > 1.01 * np.ptp(ends) + 1e-6 * np.abs(values).max()
        return f"{text}, between {values.min():.6g} and {values.max():.6g}" if is_wider else text

    def lines(label: str, names: Iterable[str], values: Iterable[np.ndarray], lead: str = "") -> list[tuple[str, str]]:
        texts = [f"{name}: {lead}{words(each)}" for name, each in zip(names, values, strict=False)]
        return [("" if index else label, text) for index, text in enumerate(texts)]

    datasets, constants = aggregate_datasets(problem), results.get("ergodic_constant")
    rows = lines("populations", problem.populations, results.get("population_mass", ()), "mass ")
    for label, names in (("aggregates", problem.aggregates), ("prices", problem.prices)):
        rows += lines(label, names, [results[datasets[name]] for name in names])
    if constants is not None:
        rows += (
            lines("ergodic cost", problem.populations, constants)
            if np.ndim(constants)
            else [("ergodic cost", words(constants))]
        )
    if "outflow" in results:
        rows += [
            ("inside", words(results["mass"])),
            *lines("leaving by", problem.exits, results["outflow"], "a rate of "),
        ]
    return rows + ([] if header.attributes.get("unique", True) else [("density", "not unique")])


def summary(
    header: Header, residuals: Residuals, seconds: dict[str, float], peaks: list[float], directory: Directory | None
) -> str:
    parts = f"continuity {residuals.continuity:.2e}, HJB {residuals.hjb:.2e}"
    rows = {
        "residuals": parts + (f", flux {residuals.flux:.2e}" if residuals.flux else ""),
        "mass error": f"{header.attributes['mass_error']:.2e}",
        "kinetic cost": f"{header.attributes['kinetic_cost']:.8g}",
        **_departures(header),
        "solver time": f"{header.attributes['solve_seconds']:.2f} s",
        "time by phase": ("\n" + " " * 17).join(f"{value:8.2f} s  {name}" for name, value in seconds.items()),
        "peak memory": f"{describe(max(peaks))} on the largest rank, {describe(sum(peaks))} in all",
    }
    if directory:
        marked = "" if header.attributes["converged"] else "  (the best fields, marked as not converged)"
        if header.order < header.problem.grid.order:
            marked = "  (marked as of first order, and not converged)"
        rows |= {"solution": f"{directory.path / SOLUTION}{marked}", "log": str(directory.path / LOG)}
    lines = [verdict(header), *[f"  {name:<15}{text}" for name, text in [*_society(header), *rows.items()]]]
    if header.attributes["residual"] <= header.problem.solver.tolerance:
        command = f"pmfg accuracy {shlex.quote(str(directory.path))}" if directory else "pmfg.accuracy(solution)"
        lines.append(f"The residual is not the error, which depends on the grid. To estimate that: {command}")
    return "\n".join(lines)
