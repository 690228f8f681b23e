"""Moving the iterate along a Newton step, with the density kept positive.

phi <- phi + alpha u,    rho <- max(rho + alpha v, kept rho, least)
"""

import math
from typing import NamedTuple

import numpy as np

from pmfg.compiled.elementary import clip
from pmfg.compiled.kernels import helper, kernel
from pmfg.compiled.rows import Row, Span, at, copy, dot, scratch
from pmfg.parallel.slab import Frame, span_of
from pmfg.sampling.walls import Walls
from pmfg.scheme.bounds import EXACT, Bounds, follow_bound, held_on
from pmfg.scheme.walls import keep_free


class Iterate(NamedTuple):
    """All but the first two are empty, unless the law is not Lipschitz or there is a cap."""

    rho: np.ndarray
    phi: np.ndarray
    last_change: np.ndarray  # of phi
    fine_phi: np.ndarray  # what rounding took from phi
    multiplier: np.ndarray  # of a cap
    memory: np.ndarray  # of a law that remembers


NOTES = "last_change", "memory"  # These only guide the next linearisation.


class Move(NamedTuple):
    change: np.ndarray
    phi_factor: float
    rho_factor: float
    least: float  # No density falls below this.
    thin: float  # A change of rho is measured beside rho plus this.
    kept: float  # the share of its density that a cell keeps in any case

    @property
    def variant(self) -> str:
        return self.change.dtype.char


@kernel
def advance(frame: Frame, bounds: Bounds, walls: Walls, old: Iterate, move: Move, new: Iterate) -> tuple[float, float]:
    """Returns the summed squares of rho's relative changes, and of phi's changes."""
    rho_change, phi_change, changes = 0.0, 0.0, scratch()
    for k in range(1, frame.slices + 1):
        for row in range(len(frame.rows)):
            _, start, n = span = span_of(frame, k, row)
            _advance_phi(span, old, move, new, changes)
            phi_change += dot(n, changes, changes)

            rho, step, new_rho = at(old.rho, (k, start)), at(move.change, (1, k, start)), at(new.rho, (k, start))
            for i in range(n):
                new_rho[i] = rho[i] + move.rho_factor * step[i]
            if len(old.multiplier):
                held = held_on(span, old.rho, old.multiplier)
                follow_bound(frame, bounds, span, held, new_rho, at(new.multiplier, (k, start)))
            if k == frame.last and bounds.last.kind == EXACT:
                copy(n, new_rho, rho)
                continue
            for i in range(n):
                new_rho[i] = clip(new_rho[i], clip(move.kept * rho[i], move.least, math.inf), math.inf)
                changes[i] = clip((new_rho[i] - rho[i]) / (rho[i] + move.thin), -1.0, 1.0)
            keep_free(walls, span, new_rho)
            rho_change += dot(n, changes, changes)
    return rho_change, phi_change


@helper
def _advance_phi(span: Span, old: Iterate, move: Move, new: Iterate, changes: Row) -> None:
    k, start, n = span
    phi, step, new_phi = at(old.phi, (k, start)), at(move.change, (0, k, start)), at(new.phi, (k, start))
    for i in range(n):
        changes[i] = move.phi_factor * step[i]
        new_phi[i] = phi[i] + changes[i]
    fine, new_fine = at(old.fine_phi, (k, start)), at(new.fine_phi, (k, start))
    for i in range(n if len(old.fine_phi) else 0):
        total = fine[i] + changes[i]
        new_phi[i] = phi[i] + total
        new_fine[i] = total - (new_phi[i] - phi[i])
