"""What a game may have beside its law and its local costs, each whole in one module."""

from pmfg.problem.keys import formula_keys
from pmfg.problem.model import Problem
from pmfg.scheme.terms.cap import Cap
from pmfg.scheme.terms.final_density import FinalDensity
from pmfg.scheme.terms.kernel import RunningKernel, TerminalKernel
from pmfg.scheme.terms.term import Term

# Each is added to the model in this order, so a final density takes the last step from a cap.
TERMS: tuple[type[Term], ...] = (Cap, FinalDensity, RunningKernel, TerminalKernel)


def terms_of(problem: Problem) -> list[type[Term]]:
    return [term for term in TERMS if term.key in formula_keys(problem)]
