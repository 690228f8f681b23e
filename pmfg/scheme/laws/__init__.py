"""Local laws: how agents move, given the slopes of phi and the density in their cell."""

from pmfg.problem.model import Problem
from pmfg.scheme.laws.controls import ControlLaw
from pmfg.scheme.laws.law import Law
from pmfg.scheme.laws.power import PowerLaw


def law_of(problem: Problem) -> type[Law]:
    """The law that a problem's keys ask for."""
    return ControlLaw if problem.controls else PowerLaw
