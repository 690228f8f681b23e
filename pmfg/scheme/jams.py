"""Godunov's flux, for a law under which a denser crowd carries less, so that jams travel backwards.

The upwind scheme takes the flux F(rho) = rho s(q, rho) at the density a of the cell that is left. With the density b
beyond the face, Godunov's is

    the least F between a and b, if a <= b;    the greatest F between them, if a > b.

That is the lesser of the demand behind the face and the supply before it. It is F(a) wherever F rises. The extreme is
sought at a, at b and halfway between them. At second order a and b are the two cells' densities on the face.
"""

import numpy as np

from pmfg.compiled.kernels import kernel
from pmfg.compiled.rows import at
from pmfg.linalg.stencil import CARRY_UP, PER_AXIS
from pmfg.parallel.slab import Frame, Slab, span_of
from pmfg.sampling.faces import beyond
from pmfg.scheme.model import Fields, Jams, Model
from pmfg.scheme.motion import flux_of
from pmfg.scheme.second_order.limiters import IN_SPACE, density_towards, three_within
from pmfg.scheme.second_order.middle import fill_ghosts
from pmfg.scheme.second_order.values import Middle

_LEVEL = 1e-6  # Densities that differ by less than this share are taken that far apart, to tell which way F slopes.


def with_jams(slab: Slab, is_open: np.ndarray, model: Model, fields: Fields) -> Fields:
    """With the density that decides the flux through each side. It is collective."""
    own, shares = slab.field(len(is_open)), slab.field(len(is_open))
    if fields.middle:
        _find_face_densities(slab.frame, fields.middle, own)
    else:
        own[:] = fields.rho
    fill_ghosts(slab, own)
    rises = is_open[:, None] * (np.array([beyond(slab, own[j ^ 1], j) for j in range(len(own))]) - own)
    probes = np.where(np.abs(rises) > _LEVEL * own, rises, _LEVEL * own * is_open[:, None])

    def objective(share: float) -> np.ndarray:
        flux = flux_of(slab, model, fields._replace(jams=Jams(own + share * probes, shares)))
        return np.multiply(np.abs(flux, out=flux), np.sign(probes), out=flux)

    least = objective(0.0)
    for share in (0.5, 1.0):
        found = objective(share)
        shares[found < least] = share
        np.minimum(least, found, out=least)
    return fields._replace(jams=Jams(own + shares * rises, shares))


def share_carries(slab: Slab, jams: Jams, coefficients: np.ndarray) -> None:
    """Mend a stencil whose carries are each flux's derivative in the density that decides it. It is collective.

    The part that belongs to the cell beyond the face is, with its sign turned, that cell's carry the other way.
    """
    carries = [coefficients[PER_AXIS * (j // 2) + CARRY_UP + j % 2] for j in range(len(jams.shares))]
    parts = np.multiply(carries, jams.shares)
    fill_ghosts(slab, parts)
    for j, carry in enumerate(carries):
        slab.own(carry)[...] -= slab.own(parts[j] + beyond(slab, parts[j ^ 1], j))


@kernel
def _find_face_densities(frame: Frame, middle: Middle, out: np.ndarray) -> None:
    values, limits, ends, _ = middle
    for j in range(len(out)):
        offset = (1 - 2 * (j % 2)) * frame.strides[j // 2]
        for k in range(1, frame.slices + 1):
            for row in range(len(frame.rows)):
                _, start, n = span_of(frame, k, row)
                rho, face = at(values.rho, (k, start)), at(out, (j, k, start))
                is_open = at(ends.is_open, (j, start)), at(ends.is_open, (j ^ 1, start))
                for i in range(n):
                    face[i] = density_towards(limits, IN_SPACE, three_within(rho, i, offset, is_open))
