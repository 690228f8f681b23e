"""Reading a slab of a saved field, on any layout, and checking it."""

from pathlib import Path

import numpy as np

from pmfg.parallel.slab import Slab
from pmfg.storage.header import Damaged, opened
from pmfg.storage.pieces import checksum, pieces


def read_field(path: Path, name: str, slab: Slab, field: np.ndarray, lag: int = 0) -> bool:
    """Fill a field's own cells, step k from the dataset's index k + lag. Returns whether the checksum holds."""
    components, own, total = field.shape[:-2], slab.own(field), 0
    axis, lead = len(components), (slice(None),) * len(components)
    with slab.comm.agree(), opened(path) as file:
        dataset = file[name]
        shape, is_timed = dataset.shape, not slab.grid.is_stationary
        shape, lag = (shape, lag) if is_timed else ((*shape[:axis], 1, *shape[axis:]), 0)
        extra = shape[axis] - slab.grid.steps
        if shape[:axis] + shape[axis + 1 :] != components + slab.grid.cells or not lag <= extra <= 1:
            raise Damaged(f"{path}: its dataset {name} has the wrong shape.")
        wanted = int(dataset.attrs["checksum"])
        mine = range(slab.times.start + lag, slab.times.stop + lag)
        # rho_0 and phi(T) belong to no step, but count in the checksum.
        end = range(1) if lag else range(slab.grid.steps, slab.grid.steps + extra)
        for span in (mine, end) if (slab.is_first if lag else slab.is_last) else (mine,):
            for box in pieces(slab, components, span):
                block = dataset[(*lead, *[_slice(each, 0) for each in box[not is_timed :]])]
                block = np.ascontiguousarray(block, dtype=float).reshape(*components, *map(len, box))
                total += checksum(block, shape, box)
                if span is mine:
                    own[(*lead, _slice(box[0], mine.start), _slice(box[1], slab.spans[0].start))] = block
    return sum(slab.comm.collect(total)) % 2**64 == wanted


def read_sound_field(path: Path, name: str, slab: Slab, field: np.ndarray, lag: int = 0) -> None:
    if not read_field(path, name, slab, field, lag):
        raise Damaged(f"{path}: its dataset {name} fails its checksum.")


def _slice(indices: range, origin: int) -> slice:
    return slice(indices.start - origin, indices.stop - origin)
