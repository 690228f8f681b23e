"""The words with which a run closes."""

import json
import math
import shlex

import numpy as np

from pmfg.analysis.results import percent, result_rows
from pmfg.outcome import Outcome
from pmfg.scheme.residual import Residuals
from pmfg.solvers.loop import Record
from pmfg.solvers.memory import describe
from pmfg.storage.directory import LOG, Directory
from pmfg.storage.header import Header
from pmfg.storage.status import SOLUTION

_RECENT, _RISEN = 3, 10  # A solve diverges if so many last residuals are so many times the least.


def _reachable(residual: float) -> str:
    """A round tolerance with some room, since a floor is noisy."""
    unit = 10.0 ** math.floor(math.log10(2 * residual))
    return f"{math.ceil(2 * residual / unit) * unit:.0e}"


def verdict(header: Header) -> str:
    """The outcome, and what to do about it."""
    key = header.attributes.get("barrier")
    return _outcome(header) + (f" {key} is huge in places; if that is a wall, write it as grid.solid." if key else "")


def _outcome(header: Header) -> str:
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
        case Outcome.TOO_COARSE:
            return f"The equations hold on {header.problem.grid} {reached}, but {shortfall(header, at_length=True)}."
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


def shortfall(header: Header, at_length: bool = False) -> str:
    """Why a solution is too coarse; `at_length`, with what would be needed."""
    if not (estimate := json.loads(header.attributes.get("estimate", "null"))):
        return "its error has yet to be estimated"
    if estimate["doubt"]:
        return f"the error is in doubt: {estimate['doubt']}"
    text, needed = f"the estimated error is {percent(header.attributes['error'])}", estimate["needed"]
    keys = f"grid.cells = {needed['cells']}" + (f" and grid.steps = {needed['steps']}" if needed["steps"] else "")
    costs = f"{describe(needed['memory'])} and {math.ceil(needed['seconds']):,} s on these ranks"
    return text + f". For {percent(needed['error'])} it needs about {keys}, with {costs}" * at_length


def spent_compiling(seconds: float) -> str:
    return f" Compiling took {seconds:.0f} s of this run. Its kernels are kept, and pmfg compile makes them beforehand."


def divergence(record: Record) -> str:
    """A sentence, if the last few residuals are all far above the least on their grid, and above the game's scale."""
    rows = np.reshape(record.history, (-1, 4))[record.grids[-1][0] - 1 if record.grids else 0 :]
    residuals = np.nan_to_num(np.fmax.reduce(rows[:, :3], axis=1), nan=np.inf, posinf=np.inf)
    if len(residuals) <= _RECENT or not residuals[-_RECENT:].min() > _RISEN * max(residuals.min(), 1.0):
        return ""
    return (
        f" The solve was diverging: its residual rose from {residuals.min():.2g} to {residuals[-1]:.2g}, "
        "so more time may not help."
    )


def summary(header: Header, residuals: Residuals, peaks: list[float], directory: Directory | None) -> str:
    """The outcome and the results, then how well the equations hold, what the solve took, and where its files are."""
    parts = f"continuity {residuals.continuity:.2e}, HJB {residuals.hjb:.2e}"
    rows = {
        "residuals": parts + (f", flux {residuals.flux:.2e}" if residuals.flux else ""),
        "mass error": f"{header.attributes['mass_error']:.2e}",
        "solver time": f"{header.attributes['solve_seconds']:.2f} s",
        "peak memory": f"{describe(max(peaks))} on the largest rank, {describe(sum(peaks))} in all",
    }
    if directory:
        marked = "" if header.attributes["converged"] else "  (the best fields, marked as not converged)"
        if header.order < header.problem.grid.order:
            marked = "  (marked as of first order, and not converged)"
        rows |= {"solution": f"{directory.path / SOLUTION}{marked}", "log": str(directory.path / LOG)}
    lines = [verdict(header), *[f"  {name:<15}{text}" for name, text in [*result_rows(header), *rows.items()]]]
    if header.attributes["residual"] <= header.problem.solver.tolerance and "error" not in header.attributes:
        command = f"pmfg accuracy {shlex.quote(str(directory.path))}" if directory else "pmfg.accuracy(solution)"
        lines.append(f"The residual is not the error, which depends on the grid. To estimate that: {command}")
    return "\n".join(lines)


def timings(seconds: dict[str, float]) -> str:
    return "\n".join(["Time by phase", *[f"{value:10.2f} s  {name}" for name, value in seconds.items()]])
