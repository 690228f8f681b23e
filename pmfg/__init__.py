"""A parallel solver for mean-field games.

The names in `__all__` are the public interface; every submodule is private. They load on first
use, so importing pmfg starts neither MPI nor the compiler.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from pmfg import errors
from pmfg.errors import InputError, PmfgError, ProblemWarning, RunError
from pmfg.outcome import Outcome, Progress
from pmfg.version import __version__ as __version__

__all__ = [
    "Accuracy",
    "Control",
    "Exit",
    "Game",
    "Grid",
    "Hamiltonian",
    "InputError",
    "Outcome",
    "PmfgError",
    "Population",
    "Price",
    "Problem",
    "ProblemWarning",
    "Progress",
    "RunError",
    "Solution",
    "Solver",
    "accuracy",
    "load",
    "read_problem",
    "solve",
    "sweep",
]

if TYPE_CHECKING:
    from pmfg.analysis.accuracy import Accuracy
    from pmfg.api import accuracy, solve, sweep
    from pmfg.problem.file import read_problem
    from pmfg.problem.grid import Grid
    from pmfg.problem.model import Problem
    from pmfg.problem.tables import Control, Exit, Game, Hamiltonian, Population, Price, Solver
    from pmfg.solution import Solution, load
else:
    _HOMES = {"solve": "api", "read_problem": "problem.file", "load": "solution", "Solution": "solution"}
    _HOMES |= {"sweep": "api", "accuracy": "api", "Accuracy": "analysis.accuracy"}
    _HOMES |= {"Problem": "problem.model", "Grid": "problem.grid"}

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'pmfg' has no attribute {name!r}")
        errors.require_posix()
        return getattr(import_module(f"pmfg.{_HOMES.get(name, 'problem.tables')}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
