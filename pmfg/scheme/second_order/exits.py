"""The slopes towards exits at the middle of each step. They are moved in time as the others are, and not in space."""

import numpy as np

from pmfg.compiled.kernels import inline, kernel
from pmfg.parallel.metric import over_gap
from pmfg.parallel.slab import Frame
from pmfg.sampling.walls import EXIT, Walls
from pmfg.scheme.second_order.limiters import Three, change_of_rise, rise_towards
from pmfg.scheme.second_order.values import Middle, Reconstructed, limits_along, neighbours_in_time
from pmfg.scheme.walls import drop_to_exit, per_exit_gap


@inline
def _slopes(
    frame: Frame, walls: Walls, face: int, steps: tuple[int, int, int], phi: np.ndarray, fine: np.ndarray
) -> Three:
    factor = per_exit_gap(frame, walls, face)
    return Three(
        factor * drop_to_exit(walls, face, steps[0], phi, fine),
        factor * drop_to_exit(walls, face, steps[1], phi, fine),
        factor * drop_to_exit(walls, face, steps[2], phi, fine),
    )


@inline
def _put(frame: Frame, walls: Walls, face: int, k: int, slope: float, out: Reconstructed) -> None:
    """A face beyond a wall lies in the ghosts, where nothing else sets its slopes."""
    axis, is_backward = divmod(walls.faces[face, 1], 2)
    place, fall = walls.faces[face, 0] - is_backward * frame.strides[axis], -slope if is_backward else slope
    out.face_slopes[axis, k, place] = out.centred[2 * axis, k, place] = fall
    out.centred[2 * axis + 1, k, place] = -fall


@kernel
def move_exits(frame: Frame, middle: Middle, walls: Walls, phi: np.ndarray, fine_phi: np.ndarray) -> None:
    for k in range(1, frame.slices + 1):
        after, before, lean = neighbours_in_time(frame, middle, k)
        for face in range(len(walls.faces)):
            limits = limits_along(middle, walls.faces[face, 1] // 2)
            slopes = _slopes(frame, walls, face, (k, k + after, k + before), phi, fine_phi)
            _put(frame, walls, face, k, slopes.own + rise_towards(limits, lean, slopes), middle.values)


@kernel
def change_exits(
    frame: Frame, middle: Middle, walls: Walls, phi: np.ndarray, u: np.ndarray, out: Reconstructed
) -> None:
    """For a change u of phi."""
    for k in range(1, frame.slices + 1):
        after, before, lean = neighbours_in_time(frame, middle, k)
        for face in range(len(walls.faces)):
            slopes, place = _slopes(frame, walls, face, (k, k + after, k + before), phi, phi[:0]), walls.faces[face, 0]
            limits = limits_along(middle, walls.faces[face, 1] // 2)
            factor = EXIT * over_gap(frame.metric, walls.faces[face, 1], place)
            change = Three(factor * u[k, place], factor * u[k + after, place], factor * u[k + before, place])
            _put(frame, walls, face, k, change.own + change_of_rise(limits, lean, slopes, change), out)
