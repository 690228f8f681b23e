"""Run under mpirun: what the busiest rank sends in one multigrid cycle on a periodic grid, given as X Y STEPS."""

import sys

import numpy as np

from pmfg import Grid
from pmfg.linalg.multigrid import FAST, Design, Numbers, finest_level
from pmfg.parallel.communicator import Communicator, Traffic
from pmfg.parallel.layout import block_layout
from pmfg.parallel.slab import Slab

*cells, steps = map(int, sys.argv[1:])
with Communicator() as comm:
    grid = Grid(cells=cells, steps=steps)
    slab = Slab(comm, grid, block_layout(grid, comm.size))
    level = finest_level(slab, Design(np.float32, FAST))
    level.prepare(Numbers(np.ones((slab.grid.dimension, 1, 1))))
    comm.traffic = Traffic()
    level.cycle(*slab.field(2, 2, dtype=np.float32))
    most = comm.max([comm.traffic.messages, comm.traffic.bytes])
    if comm.is_root:
        print(*most)
