"""A law whose speeds may jump is solved by the proximal point method. In round n + 1, a speed s costs

    L(s) + weight (s - s_n)^2 / 2,

where the centre s_n is its value in the round before. Each round is then a game with smooth speeds, and once they stand
still nothing is paid. With a fixed centre the weight would have to fall to the tolerance, where multigrid fails.
"""

import numpy as np

from pmfg.compiled.kernels import kernel
from pmfg.compiled.rows import at, copy, side
from pmfg.parallel.slab import Frame, span_of
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.model import Fields, Model, evaluate_local, face_of, scratch_local
from pmfg.scheme.second_order.faces import scratch_face


def move_centres(game: DiscreteGame, model: Model, fields: Fields) -> None:
    _move(game.slab.frame, model, fields, model.law.proximal_centres)


@kernel
def _move(frame: Frame, model: Model, fields: Fields, centres: np.ndarray) -> None:
    """Set them to the speeds that the model gives: in the cells, and at second order on the faces too."""
    room, faces = scratch_local(), scratch_face()
    for k in range(1, frame.slices + 1):
        for row in range(len(frame.rows)):
            _, start, n = span = span_of(frame, k, row)
            local = evaluate_local(frame, model, span, fields, room)
            for j in range(local.cells.sides):
                face = face_of(frame, model, fields, (span, j), local, faces)
                copy(n, at(centres, (len(centres) - local.cells.sides + j, k, start)), side(face.motion.speeds, j))
                copy(n, at(centres, (j, k, start)), side(local.motion.speeds, j))
