"""Each special rule of the default method saves work on some game. One that has ceased to should be deleted."""

import contextlib
import functools
import math
from unittest import mock

import numpy as np
import pytest
from hard_games import boxes, door, transport

import pmfg
from benchmarks import games, hard, rooms
from benchmarks.mazes import random_maze
from benchmarks.panel import PANEL
from pmfg.parallel import slab
from pmfg.parallel.metric import THINNESS
from pmfg.solvers import settings
from pmfg.solvers.newton import step
from pmfg.solvers.newton.continuation import Continuation
from pmfg.solvers.newton.controller import Controller
from pmfg.solvers.newton.endgame import Endgame
from pmfg.solvers.newton.homotopy import Homotopy
from pmfg.solvers.newton.linear import LinearSolver
from pmfg.solvers.newton.trust_region import TrustRegion
from pmfg.solvers.newton.update import Update


def setting(record, **values):
    return lambda: mock.patch.multiple(getattr(settings, record), **values)


def changed(owner, name, change):
    """`change` takes the original function, and then its arguments."""
    original = getattr(owner, name)
    return lambda: mock.patch.object(owner, name, lambda *arguments, **keys: change(original, *arguments, **keys))


def then_set(owner, name, **attributes):
    def change(original, self, *arguments):
        original(self, *arguments)
        vars(self).update(attributes)

    return changed(owner, name, change)


def _with_any_sign(longest, region, whole, shift, scales, is_one_signed):
    return longest(region, whole, shift, scales, np.zeros_like(is_one_signed))


def _without_radius(longest, region, *arguments):
    with mock.patch.object(region, "last", 0 * region.last):
        return longest(region, *arguments)


def _with_fixed_factor(advance, controller, homotopy):
    controller.merits = [0.0] * settings.CONTINUATION.wanted_steps
    return advance(controller, homotopy)


def _never_brief(initialise, homotopy, *arguments):
    initialise(homotopy, *arguments)
    if homotopy.is_brief:
        homotopy.is_brief, homotopy.handover = False, 0.0


def _never_early(end, path, unknowns):
    return None if path.controller.parameter else end(path, unknowns)


def _never_holding(judge, endgame, step):
    with mock.patch.object(endgame, "_tolerance", 0.0):
        return judge(endgame, step)


@contextlib.contextmanager
def _even_merit():
    with contextlib.ExitStack() as stack:
        for module in ("scheme.residual", "scheme.jacobian", "scheme.system.coupling", "solvers.newton.update"):
            stack.enter_context(mock.patch(f"pmfg.{module}.merit_weights", lambda slab, _: np.ones(slab.size)))
        yield


def _never_thin(metric_of, *arguments):
    metric = metric_of(*arguments)
    metric[THINNESS:] = 1
    return metric


def moved(**fields):
    return changed(Update, "move", lambda move, *arguments, **keys: move(*arguments, **keys)._replace(**fields))


GRADED = {"grid.boundary": "wall", "grid.grading": "s^4", "game.viscosity": 0.01}
GAMES = PANEL | {
    "slow strip": lambda: boxes(hamiltonian={"speed": "where(abs(x - 0.5) < 0.05, 1e-3, 1)"}),
    "viscous boxes": lambda: boxes(viscosity=0.02),
    "steep": lambda: pmfg.read_problem(games.random_game(40), {"grid.cells": [22, 18]}),
    "long steps": lambda: transport("discs", [24, 24], 3),
    "small discs, order 2": lambda: transport("discs", [16, 16], 8, order=2),
    "larger hall, order 2": lambda: pmfg.read_problem(hard.game("hall", 3), {"grid.order": 2}),
    "shut door": lambda: door("3*(1 - (abs(x - 1) < 0.1)*(abs(y - 0.5) > 0.15))", viscosity=0),
    "strong kernel": lambda: games.random_game(5011, "kernel"),
    "random 5016": lambda: games.random_game(5016, "law"),
    "maze of Gaussians": lambda: random_maze(31),
    "short maze": lambda: random_maze(24, 8),
    "graded paper": lambda: pmfg.read_problem("paper", {"grid.cells": [32, 32], "grid.steps": 8} | GRADED),
    "graded boxes": lambda: transport("boxes", [64], 16, grading="1 - (1 - s)^3"),
    "fine Huggett": lambda: pmfg.read_problem("huggett", {"grid.cells": [1000]}),
    "winding room": lambda: rooms.random_plan(5001),
}
RULES = {  # a game on which each counts, and what switches it off
    "line search": ("steep", changed(step, "is_acceptable", lambda *_: True)),
    "slack": ("consumption", setting("NEWTON", slack=0)),
    "fraction to the boundary": ("random 5016", moved(kept=0.0)),
    "low-density limiter": ("long steps", changed(Update, "limit", lambda *_: None)),
    "barrier before the closing step": ("maze of Gaussians", setting("NEWTON", barrier=0)),
    "crowd left behind": ("short maze", lambda: mock.patch("pmfg.scheme.game._LEFT_BEHIND", 0)),
    "soft ties": ("short maze", setting("NEWTON", contrast=math.inf)),
    "descent in the linear solver's norm": (
        "small discs, order 2",
        changed(LinearSolver, "share_left", lambda *_: math.inf),
    ),
    "stiffer ties on slow ground": ("slow strip", setting("NEWTON", contrast=settings.NEWTON.contrast * 1e-3)),
    "robust linear solver": ("random kernel", setting("NEWTON", poor_solve=math.inf)),
    "least spread": ("viscous boxes", setting("NEWTON", least_spread=1e-9)),
    "unit of phi at order 2": ("larger hall, order 2", setting("NEWTON", value_cells=10**9)),
    "predictor": ("ergodic wall", changed(Controller, "advance", lambda advance, *arguments: 0 * advance(*arguments))),
    "step control": ("random 1", changed(Controller, "advance", _with_fixed_factor)),
    "contraction": ("steep", changed(Controller, "has_contracted", lambda *_: True)),
    "early end": ("shut door", changed(Continuation, "_end", _never_early)),
    "spreading viscosity": ("slow strip", setting("HOMOTOPY", spreading=0)),
    "damping viscosity": ("winding room", setting("HOMOTOPY", damping=0)),
    "negligible viscosity": ("random 5016", setting("HOMOTOPY", unnoticed=1e-9)),
    "brief homotopy": ("diffusive_income", changed(Homotopy, "__init__", _never_brief)),
    "no coarsening of small systems": ("aiyagari example", setting("LEVELS", factorised_size=0)),
    "trust radius": ("diffusive_income", changed(TrustRegion, "longest", _without_radius)),
    "one-signed aggregates": ("aiyagari", changed(TrustRegion, "longest", _with_any_sign)),
    "nonlinear elimination": ("aiyagari", then_set(TrustRegion, "note", settling=0)),
    "active sets": ("huggett", setting("TRUST_REGION", active_sets=1)),
    "thin cells merged first": ("graded paper", lambda: mock.patch("pmfg.linalg.plan._WEAKER_THAN_GRADED", math.inf)),
    "merit of thin cells": ("graded paper", _even_merit),
    "final density in thin cells": ("graded boxes", changed(slab, "metric_of", _never_thin)),
    "phi held at round-off": ("fine Huggett", changed(Endgame, "_judge_progress", _never_holding)),
    "noise for the next grid": ("fine Huggett", then_set(Homotopy, "__init__", handover=0.0)),
    "relaxation": ("paper", setting("DOUGLAS_RACHFORD", relaxation=1)),
    "step for rho": ("paper", setting("DOUGLAS_RACHFORD", density_step=1)),
    "margin for kernels": ("strong kernel", setting("DOUGLAS_RACHFORD", nonlocal_margin=0)),
    "start from splitting": ("random 22", setting("WARM_START", near=0)),
}


def solve(problem, most=math.inf):
    """The solution, and its iterations plus its multigrid cycles. It stops once those are more than `most`."""
    seen = []

    def work():
        return len(seen) + sum(count for _, count in cycles)

    with hard.counting_cycles() as cycles:
        return pmfg.solve(problem, progress=seen.append, stop=lambda: work() > most), work()


@functools.cache
def with_every_rule(game):
    return solve(GAMES[game]())


@pytest.mark.filterwarnings("ignore::pmfg.ProblemWarning")
@pytest.mark.parametrize(("game", "switched_off"), RULES.values(), ids=RULES)
def test_a_rule_saves_work(game, switched_off):
    solution, work = with_every_rule(game)
    with switched_off():
        other, more = solve(solution.problem, 1.1 * work)
    assert solution.converged and (more > 1.1 * work or not other.converged)


def test_the_last_linear_solve_is_no_closer_than_the_tolerance_needs():
    with mock.patch.object(LinearSolver, "solve", autospec=True, side_effect=LinearSolver.solve) as solves:
        assert pmfg.solve(boxes()).converged
    forcing = [call.args[2] for call in solves.call_args_list]
    assert forcing[0] == settings.NEWTON.forcing and forcing[-1] > 1.5 * forcing[0]
