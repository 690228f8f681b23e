"""Estimate how far a solution is from the true one, by solving on other grids."""

import argparse
import json
import math
from typing import TYPE_CHECKING, Any

from pmfg.cli.arguments import add_directory, fraction

if TYPE_CHECKING:
    from pmfg.analysis.accuracy import Accuracy, Estimate


def configure(parser: argparse.ArgumentParser) -> None:
    add_directory(parser)
    parser.add_argument("--error", type=fraction, help="the error in rho to name a grid for, such as 0.01 or 1%%")
    parser.add_argument("--json", action="store_true", help="print one JSON object, for scripts")


def execute(options: argparse.Namespace) -> int:
    from pmfg.parallel.communicator import Communicator
    from pmfg.runtime.coarser_solves import estimate

    comm = Communicator()

    def log(text: str) -> None:
        if comm.is_root and not options.json:
            print(text, flush=True)

    found = estimate(comm, options.directory, options.error, log)
    if comm.is_root:
        print(json.dumps(_as_json(vars(found))) if options.json else _report(found), flush=True)
    return 0


def _as_json(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list):
        return list(map(_as_json, value))
    value = value._asdict() if hasattr(value, "_asdict") else value
    if isinstance(value, dict):
        return {name: _as_json(each) for name, each in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _words(estimate: "Estimate") -> str:
    value, error, computed = estimate
    if not getattr(value, "ndim", 0):
        return f"{computed:.6g} +- {error:.2g}; extrapolated, {value:.6g}"
    ends = [f"from {path[0]:.6g} to {path[-1]:.6g}" for path in (computed, value)]
    return f"{ends[0]}, +- {error:.2g} at worst; extrapolated, {ends[1]}"


def _report(found: "Accuracy") -> str:
    from pmfg.analysis.accuracy import UNMENDED
    from pmfg.analysis.results import percent
    from pmfg.solvers.memory import describe

    notes = [f"Note: {text}" for text in found.notes]
    doubt = f"The grids are too coarse to tell: {found.doubt}. Solve on a finer grid, and ask again."
    if found.doubt and found.doubt.endswith(UNMENDED):
        doubt = f"The grids cannot tell: {found.doubt}."
    if math.isnan(found.rho):
        return "\n".join([doubt, *notes])
    needed, numbers = found.needed, {"kinetic cost": found.kinetic_cost}
    numbers |= {f"left by {name}": each for name, each in found.outflow.items()}
    numbers |= {f"{name} had left at": each for name, each in found.time_to_leave.items()}
    constants = found.ergodic_constant or {}
    if isinstance(constants, dict):
        numbers |= {f"ergodic cost of {name}": each for name, each in constants.items()}
    else:
        numbers["ergodic cost"] = constants
    numbers |= found.aggregates
    rows = {
        "error in rho": f"{percent(found.rho)} of the mass",
        "error in phi": f"{percent(found.phi)} of its spread in the crowd",
        **{name: _words(each) for name, each in numbers.items()},
        "observed order": "none" if math.isnan(found.order) else f"{found.order:.2f}",
    }
    if found.limited_by:
        rows["limited by"] = "space and time alike" if found.limited_by == "both" else found.limited_by
    if needed:
        keys = f"grid.cells = {list(needed.cells)}" + (f" and grid.steps = {needed.steps}" if needed.steps else "")
        rows[f"for {100 * needed.error:g}% in rho"] = f"{keys}, in about {describe(needed.memory)}"
    heading = f"{doubt}\nThe true errors may be well above these" if found.doubt else "Estimated from other grids"
    return "\n".join([f"{heading}:", *[f"  {name:<18} {text}" for name, text in rows.items()], *notes])
