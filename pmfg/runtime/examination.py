"""What is said of a game before it is solved. Each function is collective."""

import re

from pmfg.problem.model import doubtful_maps
from pmfg.problem.openings import describe_openings, warn_of_rounding
from pmfg.scheme.system.system import System


def warnings_of(system: System) -> list[str]:
    """It refuses a game that has no meaning.

    Those of the grid are left out unless the cells are the problem's own, and are to stay.
    """
    texts = system.comm.from_root(lambda: doubtful_maps(system.problem)) + system.check()
    if system.grid.cells == system.problem.grid.cells and not system.problem.solver.error:
        thin = system.thin_features()  # The gaps in a wall that the grid misses would be taken for doors.
        rounded = warn_of_rounding(system.floor.plan.openings, system.grid) if system.floor else []
        texts += thin + [text for text in rounded if text.split(":")[0] not in {each.split(":")[0] for each in thin}]
    return _once_each(texts)


def _once_each(texts: list[str]) -> list[str]:
    """Populations that share a key have the same fault in it, though its figures may differ."""
    firsts: dict[tuple[str, str], str] = {}
    for text in texts:
        key, _, words = text.partition(":")
        firsts.setdefault((key, re.sub(r"[-+.e]*\d", "", words)), text)
    return list(firsts.values())


def widths_of(system: System) -> list[str]:
    """Of the exits and doors."""
    is_own = system.grid.cells == system.problem.grid.cells
    return describe_openings(system.floor.plan.openings, system.grid) if system.floor and is_own else []
