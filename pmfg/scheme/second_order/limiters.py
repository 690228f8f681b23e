"""Half a cell or half a step from a value, given its two neighbours: `near` on that side, and `far` on the other.

    a density a becomes   a (1 + z / (1 + z^2)),    z = ((a + near) / 2 - m) / (m + a floor)
    a slope a becomes     a + r / (1 + r^2 / (a floor^2 + a^2 / 10))

Here m = a + gamma (near - 2a + far), and r is the rise that a smooth slope would have.

Each rule is of second order where the three values are smooth, and smooth and bounded where they are not. Both lean
on the middle value, so they damp what alternates from cell to cell or from step to step. A plain mean would not see
that at all, and the first-order scheme could not precondition it.
"""

from typing import NamedTuple

import numpy as np

from pmfg.compiled.kernels import inline
from pmfg.compiled.rows import Row

# The weight of each neighbour in the mean density. These make the rule one of third order: between values at points,
# as they are in time, and between means over cells.
IN_TIME, IN_SPACE = 1 / 8, 1 / 6
_RELATIVE = 0.1  # A slope's rise is halved where its square is this share of the slope's own.


class Three(NamedTuple):
    own: float
    near: float
    far: float


class Limits(NamedTuple):
    least_density: float  # A crowd thinner than this is moved by the first-order scheme.
    per_slope: float  # Slopes that differ by much less than 1 over this are smooth.
    share: float = 1.0  # of each correction, which the homotopy may lower


@inline
def three(row: Row, i: int, offset: int) -> Three:
    """`near` lies `offset` further on."""
    return Three(np.float64(row[i]), np.float64(row[i + offset]), np.float64(row[i - offset]))


@inline
def three_within(row: Row, i: int, offset: int, is_open: tuple[Row, Row]) -> Three:
    """Likewise, but a cell stands in for a neighbour that is not free."""
    own, near, far = three(row, i, offset)
    return Three(own, near if is_open[0][i] else own, far if is_open[1][i] else own)


@inline
def density_towards(limits: Limits, weight: float, rho: Three) -> float:
    """It is the own density times a factor between 1/2 and 3/2, so nothing leaves a cell that is empty."""
    mean = _mean(weight, rho)
    z = (0.5 * (rho.own + rho.near) - mean) / (mean + limits.least_density)
    return rho.own * (1.0 + limits.share * z / (1.0 + z * z))


@inline
def change_of_density(limits: Limits, weight: float, rho: Three, change: Three) -> float:
    mean = _mean(weight, rho)
    inverse = 1.0 / (mean + limits.least_density)
    z = (0.5 * (rho.own + rho.near) - mean) * inverse
    dz = (0.5 * (change.own + change.near) - (1.0 + z) * _mean(weight, change)) * inverse
    damping = 1.0 / (1.0 + z * z)
    return change.own + limits.share * damping * (z * change.own + (2.0 * damping - 1.0) * dz * rho.own)


@inline
def _mean(weight: float, values: Three) -> float:
    return (1.0 - 2.0 * weight) * values.own + weight * (values.near + values.far)


@inline
def rise_towards(limits: Limits, lean: float, slope: Three) -> float:
    """What to add to the own slope. It fades at a kink of phi."""
    rise, own = _rise(lean, slope), limits.per_slope * slope.own
    room = 1.0 + _RELATIVE * own * own
    return limits.share * rise * room / (room + (limits.per_slope * rise) ** 2)


@inline
def change_of_rise(limits: Limits, lean: float, slope: Three, change: Three) -> float:
    rise, own = limits.per_slope * _rise(lean, slope), limits.per_slope * slope.own
    room = 1.0 + _RELATIVE * own * own
    inverse = 1.0 / (room + rise * rise)
    damping = room * inverse
    widening = 2.0 * _RELATIVE * own * rise * inverse * (1.0 - damping)
    return limits.share * (damping * (2.0 * damping - 1.0) * _rise(lean, change) + widening * change.own)


@inline
def _rise(lean: float, values: Three) -> float:
    """Half a mean of the two differences, in which that towards `near` has the weight `lean`."""
    return 0.5 * (lean * (values.near - values.own) + (1.0 - lean) * (values.own - values.far))
