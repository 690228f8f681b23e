"""What can be told of a system's formulas from even crowds. Each function that takes sketches is collective."""

import itertools
import re

import numpy as np

from pmfg.errors import InputError
from pmfg.problem.economy import Economy
from pmfg.problem.formula import Node, evaluate, names_in
from pmfg.problem.keys import formula_keys, tree
from pmfg.problem.model import Problem
from pmfg.problem.populations import blaming
from pmfg.scheme.system.sketch import Sketch, even_densities, other_densities

_DENSER, _MARGIN = 1e-3, 1.01


@np.errstate(all="ignore")
def check_integrands(sketches: list[Sketch], economy: Economy) -> None:
    """Those that use no unknown but densities must be finite."""
    evens = even_densities(sketches, economy.groups)
    for name, (is_of_state, integrands) in economy.aggregates.items():
        for p, node in integrands.items():
            formulas, slab = sketches[p].formulas, sketches[p].slab
            if is_of_state and names_in(node).isdisjoint(economy.aggregates):
                values = np.zeros(slab.size)
                with blaming(formulas.problem._among), slab.comm.agree():
                    if slab.active:
                        slab.inner(values)[...] = sketches[p].first_step(node, other_densities(sketches, evens, p))[0]
                    fix = "Change the formula there, with where() or max() for instance."
                    formulas.require(np.isfinite(values), f"aggregates.{name}", "the integrand is not finite", fix)


@np.errstate(all="ignore")
def check_markets(problem: Problem, economy: Economy, guesses: dict[str, float]) -> None:
    for name, market in economy.markets.items():
        time = problem.grid.time_of(0, market.is_of_state)
        if not np.isfinite(evaluate(market.clears, problem.parameters | guesses | {"t": time})):
            used = ", ".join(f"{each} = {guesses[each]:.6g}" for each in sorted(names_in(market.clears) & set(guesses)))
            raise InputError(
                f"prices.{name}.clears: it is not finite at the first guess, {used}. "
                "Write it without that division, root or logarithm, or give the price bounds."
            )


def naming_trial(error: InputError, members: list[Problem], guesses: dict[str, float]) -> InputError:
    """A refusal that a price may have caused says which was tried."""
    key = re.split(r"[:,]", re.sub(r"^populations\.\w+\.", "", str(error)))[0]
    table = key.rpartition(".")[0] + "." if key.startswith("controls.") else key
    keys = [(member, each) for member in members for each in formula_keys(member) if table in each]
    prices = {name for member, each in keys for name in names_in(tree(member, each))} & set(members[0].prices)
    if not prices or key.startswith("prices."):
        return error
    tried = ", ".join(f"{name} = {guesses[name]:.6g}" for name in sorted(prices))
    return InputError(f"{error} That is at {tried}, and no other trial of the prices served; check their bounds too.")


@np.errstate(all="ignore")
def rivalries(sketches: list[Sketch], economy: Economy, numbers: dict[str, float]) -> list[str]:
    """A warning if two populations mind each other more than themselves. No scaling of their costs is then monotone."""
    evens, among = even_densities(sketches, economy.groups), sketches[0].problem._among
    names = list(among.populations) if among else []
    for key in ("running_cost", "terminal_cost") if len(sketches) > 1 else ():
        nodes = [tree(each.problem, f"game.{key}") for each in sketches]

        def rise(p: int, q: int, nodes: list[Node] = nodes) -> np.ndarray:
            """Of one population's cost as another grows denser."""
            denser = [density * (1 + _DENSER * (each == q)) for each, density in enumerate(evens)]
            after, before = (
                sketches[p].first_step(nodes[p], numbers | other_densities(sketches, own, p)) for own in (denser, evens)
            )
            return np.where(np.abs(after - before) > 1e-12 * np.abs(before), after - before, 0.0)

        own = [rise(p, p) for p in range(len(sketches))]
        pairs = list(itertools.combinations(range(len(sketches)), 2))
        are_rivals = [(rise(p, q) * rise(q, p) > _MARGIN * np.abs(own[p] * own[q])).any() for p, q in pairs]
        for p, q in itertools.compress(pairs, sketches[0].slab.comm.max(are_rivals)):
            return [
                f"populations.{names[p]}.{key}: {names[p]} and {names[q]} mind each other's density more than their "
                "own, so the game is not monotone. It may have several equilibria, and the solve may not converge."
            ]
    return []
