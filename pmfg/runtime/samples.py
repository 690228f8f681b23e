"""Small solves that call every kernel between them, with each law, order and precision.

They come in groups that share little code, so that processes can compile them side by side.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pmfg.compiled.clock import Clock
from pmfg.linalg.plan import plan_for
from pmfg.parallel.communicator import Communicator
from pmfg.parallel.markov import closed_classes
from pmfg.parallel.slab import Slab
from pmfg.problem.model import Problem
from pmfg.scheme.system.system import System
from pmfg.solvers.answer import Part
from pmfg.solvers.marching import Marching
from pmfg.solvers.memory import Room
from pmfg.solvers.method import Method
from pmfg.solvers.methods import choose_method, layout_for, system_for
from pmfg.solvers.newton.block import Block
from pmfg.solvers.newton.continuation import Continuation
from pmfg.solvers.newton.homotopy import Route
from pmfg.solvers.splitting.gram import join_blocks
from pmfg.storage.pieces import checksum

ROOMY = Room(newton=True, double=True)
_GRID = {"cells": [8, 6], "steps": 4, "boundary": "wall"}
_GAME = {"viscosity": 0.1, "initial_density": "1 + x", "running_cost": "rho"}
_ROOM: dict[str, Any] = {"grid": {"solid": "(abs(x - 0.5) < 0.1)*(y < 0.5)"}, "exits": {"door": {"where": "x > 0.85"}}}
_EMPTYING: dict[str, Any] = {"game": {"final_density": "x < 0.6"}}
_POWER = {"hamiltonian": {"beta": 1.5}}
_CONTROLS = {"controls": {u: {"axis": axis, "velocity": u, "cost": f"{u}^2"} for u, axis in ("ux", "vy")}}
_JUMPING = {"controls": {"u": {"axis": "x", "velocity": "u", "cost": "0.1*abs(u)", "lower": -1, "upper": 1}}}
_JAMMING = {"controls": {"u": {"axis": "x", "velocity": "u", "cost": "(2 - rho - u)^2"}}, "game": {"viscosity": 0}}
_SWITCHING = {"grid": {"cells": [48, 48], "steps": 8}, "populations": {"a": {"switch": {"b": 1}}, "b": {}}}


def _system(*parts: dict[str, Any]) -> System:
    tables: dict[str, Any] = {"grid": _GRID, "game": _GAME}
    for part in parts:
        tables |= {name: tables.get(name, {}) | keys for name, keys in part.items()}
    problem = Problem(**tables)
    return system_for(problem, Slab(Communicator(), problem.grid, layout_for(problem, 1)), ROOMY)


def at_rest(system: System) -> Part:
    """One population, spread evenly."""
    game = system.members[0]
    return Part(game, game.slab.field() + game.even, game.slab.field())


def block_at_rest(system: System, dtype: type, is_robust: bool = False) -> tuple[Block, np.ndarray]:
    """One that is ready for multigrid, which needs none of the law's kernels; and three vectors, the last its room."""
    game, rho, phi, *_ = at_rest(system)
    vectors = game.slab.field(4, 2, dtype=dtype)
    block = Block(game, plan_for(game.grid), vectors[0], is_robust)
    block.prepare(game.model, game.fields(rho, phi), vectors[-1])
    return block, vectors[1:]


def cycle(system: System, dtype: type, is_robust: bool = False) -> None:
    block, vectors = block_at_rest(system, dtype, is_robust)
    block.cycle(*vectors)


def iterate(method: Method, most: int) -> None:
    """One that has started, and then its outputs."""
    for _ in range(most):
        if method.step(lambda: None).outcome:
            break
    for series in method.answer().unknowns.outputs().series().values():
        for index in series.times[:1]:
            series.at(index)


def _by_newton(system: System, most: int) -> None:
    for is_robust, is_double in ((False, False), (True, True)):
        method = Continuation(system, Route(may_use_double=is_double), Clock(), lambda _: None)
        method.start(None)
        method.controller.is_robust = is_robust
        iterate(method, most)


def _multigrid() -> None:
    for system in (_system(), _system(_ROOM)):
        for dtype in (np.float32, np.float64):
            cycle(system, dtype, is_robust=True)


def _law(order: int, *laws: dict[str, Any]) -> None:
    for law, setting in [(laws[0], _ROOM), (laws[0], _EMPTYING), *[(law, {}) for law in laws[1:]]]:
        system = _system(law, setting, {"grid": {"order": order}})
        _by_newton(system, 8)
        at_rest(system)._replace(w=system.slab.field(2 * system.grid.dimension)).measure()


def _splitting() -> None:
    for name in ("pdhg", "split"):
        method = choose_method(_system({"solver": {"method": name}}), Clock(), lambda _: None, ROOMY)()
        method.start(None)
        iterate(method, 1)
    join_blocks(np.ones((1, 3, 1)), *np.zeros((2, 1, 2, 1)))  # Only several ranks call it.
    checksum(np.zeros((1, 1)), (1, 1), (range(1), range(1)))
    _by_newton(_system(_SWITCHING), 1)
    marching = Marching(_system({"game": {"running_cost": "x"}}), Clock())
    marching.start(None)
    iterate(marching, 1)
    slab = _system().slab
    closed_classes(slab, np.zeros((2, 0), int), np.zeros((1, slab.size), bool))


GROUPS: dict[str, Callable[[], None]] = {
    "multigrid": _multigrid,
    "controls at order 2": partial(_law, 2, _CONTROLS, _JUMPING, _JAMMING),
    "the power law at order 2": partial(_law, 2, _POWER),
    "controls": partial(_law, 1, _CONTROLS, _JUMPING),
    "the power law": partial(_law, 1, _POWER),
    "splitting": _splitting,
}
