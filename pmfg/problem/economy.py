"""What ties the populations together: who switches to whom, the aggregates, and the prices."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from pmfg.errors import InputError
from pmfg.problem.definitions import in_order
from pmfg.problem.formula import Node, evaluate, names_in
from pmfg.problem.keys import formula_keys, parsed, tree
from pmfg.problem.statement import Statement


class Aggregate(NamedTuple):
    is_of_state: bool  # It follows from the densities at one time, with no control or price in it.
    integrands: dict[int, Node]  # by population


class Market(NamedTuple):
    is_of_state: bool  # Its condition has only such aggregates in it.
    clears: Node
    lower: float
    upper: float


class Economy(NamedTuple):
    aggregates: dict[str, Aggregate]  # each after those that it uses
    markets: dict[str, Market]
    felt: set[str]  # the prices, and the aggregates on which the solution depends
    groups: list[list[int]]  # the populations that switching joins


def economy_of(members: Sequence[Statement]) -> Economy:
    """It refuses one that has no meaning."""
    first, aggregates = members[0], dict[str, Aggregate]()
    controls = {name for member in members for name in member.controls}
    own = {"rho", *controls, *(first._among.own_names if first._among else ())}
    written = {name: names_in(parsed(first, f"aggregates.{name}")) for name in first.aggregates}
    for name in in_order("aggregates", written):
        names = written[name]
        is_of_state = not names & {*controls, *first.prices}
        is_of_state &= all(aggregates[each].is_of_state for each in names & set(aggregates))
        counted = members if names & own else members[:1]
        aggregates[name] = Aggregate(is_of_state, {p: tree(m, f"aggregates.{name}") for p, m in enumerate(counted)})

    keys = [(m, key) for m in members for key in formula_keys(m) if not key.startswith(("aggregates.", "prices."))]
    felt = {name for member, key in keys for name in names_in(tree(member, key))}
    markets = {name: _market(first, name, aggregates) for name in first.prices}
    for name, market in markets.items():
        felt |= names_in(market.clears) - {name}
    for name in reversed(aggregates):
        felt |= written[name] if name in felt else set()
    for name in markets:
        if name not in felt:
            raise InputError(
                f"prices.{name}: nothing depends on it, so it cannot clear a market. "
                "Use it in a cost, a drift or a control, or remove it."
            )
    return Economy(aggregates, markets, felt & {*aggregates, *markets}, _groups(members))


def _market(problem: Statement, name: str, aggregates: dict[str, Aggregate]) -> Market:
    key, keys = f"prices.{name}", problem.prices[name]
    for part in ("clears", "lower", "upper") if problem._among else ():
        if getattr(keys, part) is not None:
            require_common(problem, f"{key}.{part}")
    clears = tree(problem, f"{key}.clears")
    if not (names := names_in(clears) & {*aggregates, *problem.prices}):
        raise InputError(f"{key}.clears: it has no aggregate in it, so no price can make it 0. Use one.")
    lower, upper = (
        absent if getattr(keys, part) is None else float(evaluate(tree(problem, f"{key}.{part}"), problem.parameters))
        for part, absent in (("lower", -math.inf), ("upper", math.inf))
    )
    if not lower < upper:
        raise InputError(f"{key}.lower: it is not a number below {key}.upper. Change one of them.")
    return Market(all(each in aggregates and aggregates[each].is_of_state for each in names), clears, lower, upper)


def require_common(member: Statement, key: str) -> None:
    if member._among and (names := names_in(tree(member, key)) & member._among.own_names):
        raise InputError(
            f"{key}: it holds for all populations, but {min(names)} may differ between them. Use a common name."
        )


def _groups(members: Sequence[Statement]) -> list[list[int]]:
    groups = [{p} for p in range(len(members))]
    for p, q in switches(members):
        joined = groups[p] | groups[q]
        groups = [joined if each in joined else group for each, group in enumerate(groups)]
    return [sorted(group) for p, group in enumerate(groups) if p == min(group)]


def switches(members: Sequence[Statement]) -> dict[tuple[int, int], str]:
    """The key of each rate that is not plainly 0, by the populations from and to which it leads."""
    found = {}
    for p, member in enumerate(members):
        for other in member._among.keys.switch if member._among else ():
            node, among = tree(member, key := f"switch.{other}"), member._among
            if among and (names_in(node) - set(member.parameters) or evaluate(node, member.parameters) != 0):
                found[p, list(among.populations).index(other)] = key
    return found


def check_groups(members: Sequence[Statement], groups: list[list[int]]) -> None:
    """Refuse what cannot go together among those who switch, or in a stationary game."""
    for group in ([members[p] for p in each] for each in groups):
        names = ", ".join(member._among.name for member in group if member._among)
        who = f" of {names}" if names else ""
        if len(group) > 1 and any(member.game.final_density is not None for member in group):
            raise InputError(
                f"game.final_density: it carries one and the same crowd to a given end, so it has no meaning for "
                f"{names}, who switch. Remove it, and steer them by a terminal_cost."
            )
        if not group[0].grid.is_stationary:
            continue
        has_source, has_exits = any(member.game.source is not None for member in group), bool(group[0].exits)
        if has_source and not has_exits:
            raise InputError(f"game.source: without exits the crowd{who} grows for ever. Add an exit, or a horizon.")
        if has_exits and not has_source:
            raise InputError(
                f"exits: without game.source none of the crowd{who} stays for ever. Add one, or a horizon."
            )
        for member in group:
            if has_exits and member._among and member._among.keys.mass is not None:
                raise InputError(
                    f"populations.{member._among.name}.mass: in a stationary game with exits, the source decides it. "
                    "Remove the key."
                )
        if not has_exits and len({bool(member.game.discount) for member in group}) > 1:
            raise InputError(
                f"game.discount: {names} switch, so in a stationary game all or none of them must discount. Change it."
            )
