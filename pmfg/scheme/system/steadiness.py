"""Whether a stationary game has a density, and only one."""

import numpy as np

from pmfg.errors import InputError
from pmfg.problem.populations import blaming
from pmfg.sampling.floor import UNNOTICED
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.motion import flux_of
from pmfg.scheme.system.point import Point

_NOTABLE = 1e-3  # the share of a group from which a part of it counts


def check_rooms(members: list[DiscreteGame]) -> None:
    """Refuse a sealed room that fills for ever, or whose cost would grow at a rate of its own. It is collective."""
    floor = members[0].floor
    if not (floor and members[0].grid.is_stationary):
        return
    is_sealed = floor.masses(floor.free, True) > 0
    is_sealed &= ~floor.plan.has_exit
    for member in members:
        arrivals = floor.masses(member.source.total, True) if member.source else np.zeros(len(is_sealed))
        if arrivals[is_sealed].sum() > UNNOTICED * arrivals.sum():
            room, fault = int((arrivals * is_sealed).argmax()), "game.source: it fills a room that has no exit"
        elif not member.discount.rate and is_sealed.sum() > (not floor.exit_costs):
            room = int(np.flatnonzero(is_sealed)[-1])
            fault = "game.discount: it is 0, so costs add up apart in a sealed room"
        else:
            continue
        place = floor.plan.place_of(room)
        with blaming(member.problem._among):
            raise InputError(f"{fault}, near {place}. A stationary game needs a door there, or the room made solid.")


def undetermined(
    members: list[DiscreteGame], rates: dict[tuple[int, int], np.ndarray], point: Point, is_crowded: bool
) -> list[bool]:
    """For each population, whether the shares of its group in several places could be others. It is collective.

    Such places are closed classes of the agents' Markov chain, other than the few cells around one point, or lie apart
    with a crowd between them that is thinner than the tolerance. A crowd that minds its own density evens itself out
    wherever it touches, and in an ergodic game everywhere.
    """
    slab, tolerance, parts = members[0].slab, members[0].problem.solver.tolerance, []
    for member, model, fields in zip(members, point.models, point.fields, strict=True):
        speeds = np.abs(flux_of(member, model, fields)[:, 1]) / np.maximum(fields.rho[1], 1e-300)
        least = 1e-3 * tolerance * np.repeat(member.grid.sides, 2)[:, None] / member.units.time
        moves = member.formulas.reach * ((speeds > least) | np.repeat(member.noise.on_slice(1) > 0, 2, axis=0))
        parts.append(
            slab.inner(
                np.vstack([moves, member.formulas.is_open, fields.rho[1] / member.units.density, member.formulas.free])
            )
        )
    links = {pair: slab.inner(rate + np.zeros(slab.size)) > 0 for pair, rate in rates.items()}
    whole = slab.comm.gather((np.array(parts, np.float32), links))
    found = slab.comm.from_root(lambda: _examine(whole, tolerance, is_crowded))
    return [each and bool(member.discount.rate or not is_crowded) for each, member in zip(found, members, strict=True)]


def _examine(
    parts: list[tuple[np.ndarray, dict[tuple[int, int], np.ndarray]]], tolerance: float, is_crowded: bool
) -> list[bool]:
    from scipy.sparse import coo_array, csgraph

    *ways, rho, free = np.concatenate([values for values, _ in parts], axis=2).swapaxes(0, 1)
    moves, is_open, pairs = ways[: len(ways) // 2], ways[len(ways) // 2 :], list(parts[0][1])
    nodes, out = np.arange(rho.size).reshape(rho.shape), rho.size  # The last node is outside.
    beside = [np.roll(nodes, 2 * (j % 2) - 1, 1 + j // 2) for j in range(len(moves))]
    switches = [nodes[[p, q]][:, np.concatenate([links[p, q] for _, links in parts])] for p, q in pairs]

    def links_by(ways: list[np.ndarray]) -> np.ndarray:
        ends = [
            np.array([nodes, np.where(way == 1, other, out)])[:, way * free > 0]
            for way, other in zip(ways, beside, strict=True)
        ]
        return np.concatenate(ends + switches, axis=1)

    def components(links: np.ndarray, among: np.ndarray | None = None) -> np.ndarray:
        """The strong ones; or the weak ones among some nodes."""
        links = links if among is None else links[:, among[links].all(axis=0)]
        graph = coo_array((np.ones(links.shape[1], bool), tuple(links)), shape=(out + 1, out + 1))
        return csgraph.connected_components(graph, connection="strong" if among is None else "weak")[1]

    links, touching, everywhere = links_by(moves), links_by(is_open), np.append(free.ravel() > 0, True)
    classes = components(links)
    is_kept = everywhere & ~np.isin(classes, classes[links[0]][classes[links[0]] != classes[links[1]]])
    places = components(touching, everywhere if is_crowded else is_kept)
    is_dense = np.append(rho.ravel() > tolerance, False)
    islands, has_exits, found = components(touching, is_dense), bool((links[1] == out).any()), []
    is_notable = np.bincount(islands[:-1], rho.ravel(), out + 1) > _NOTABLE * rho[0].size
    group = components(np.array(pairs, int).reshape(-1, 2).T, np.ones(out + 1, bool))[: len(rho)]
    for own in np.pad(np.repeat(group, rho[0].size) == group[:, None], [(0, 0), (0, 1)]):
        resting = own & is_kept
        is_apart = len(np.unique(places[resting])) > 1 or is_notable[np.unique(islands[own])].sum() > 1
        is_wide = not is_crowded and len(np.unique(classes[resting])) > 2 ** (rho.ndim - 1)
        found.append(bool(resting.any() if has_exits else is_apart or is_wide))
    return found
