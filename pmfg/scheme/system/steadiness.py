"""Whether a stationary game has a density, and only one."""

import numpy as np

from pmfg.errors import InputError
from pmfg.parallel.components import joined, local_components
from pmfg.parallel.markov import closed_classes
from pmfg.parallel.post import Post
from pmfg.parallel.slab import Slab
from pmfg.problem.populations import blaming
from pmfg.sampling.floor import UNNOTICED
from pmfg.sampling.walls import EXIT, OPEN
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.model import Fields, Model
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
    slab, tolerance, comm = members[0].slab, members[0].problem.solver.tolerance, members[0].comm
    inside = slab.is_inside
    free = inside & np.array([member.formulas.free > 0 for member in members])
    moves = np.array(list(map(_moves, members, point.models, point.fields)), np.int8) * free[:, None]
    rho = np.array([fields.rho[1] / each.units.density for each, fields in zip(members, point.fields, strict=True)])
    switches = [
        np.flatnonzero(inside & (rate > 0)) + slab.size * np.array(pair)[:, None] for pair, rate in rates.items()
    ]

    def links_by(ways: np.ndarray) -> np.ndarray:
        """Those that leave or enter the own cells, and the switches."""
        found = []
        for way, offset in zip(slab.filled(ways).swapaxes(0, 1), slab.offsets, strict=True):
            sources = np.flatnonzero((way == OPEN) & (inside | np.roll(inside, -offset)))
            found.append([sources, sources + offset])
        return np.hstack(found + switches)

    touching = links_by(np.array([member.formulas.is_open for member in members], np.int8) * free[:, None])

    def components(among: np.ndarray) -> np.ndarray:
        among = slab.filled(among & free)
        labels = local_components(among.size, touching[:, among.ravel()[touching].all(axis=0)])[1]
        return joined(slab, labels.reshape(among.shape), among)

    leaks = (moves == EXIT).any(axis=1)
    is_kept, is_root = (each & free for each in closed_classes(slab, links_by(moves), leaks))
    places, is_dense = components(free if is_crowded else is_kept), free & (rho > tolerance)
    islands = _notable(slab, components(is_dense)[is_dense], slab.weighed(rho)[is_dense], len(members))
    group, found = local_components(len(members), np.array(list(rates), int).reshape(-1, 2).T)[1], []
    for member, own in zip(members, group == group[:, None], strict=True):
        resting = places[own][is_kept[own]]
        has_exits, last, minus_first = comm.max([leaks.any(), resting.max(initial=-1), -resting.min(initial=2**62)])
        is_apart = last > -minus_first or islands[own].sum() > 1
        is_wide = not is_crowded and comm.sum(is_root[own].sum())[0] > 2**slab.grid.dimension
        is_free = last >= 0 if has_exits else is_apart or is_wide
        found.append(bool(is_free and (member.discount.rate or not is_crowded)))
    return found


def _moves(member: DiscreteGame, model: Model, fields: Fields) -> np.ndarray:
    """The `reach` of each side through which agents move."""
    speeds = np.abs(flux_of(member.slab, model, fields)[:, 1]) / np.maximum(fields.rho[1], 1e-300)
    least = 1e-3 * member.problem.solver.tolerance * np.repeat(member.grid.sides, 2)[:, None] / member.units.time
    return member.formulas.reach * ((speeds > least) | np.repeat(member.noise.on_slice(1) > 0, 2, axis=0))


def _notable(slab: Slab, islands: np.ndarray, rho: np.ndarray, populations: int) -> np.ndarray:
    """How many islands hold a notable share, by the first population in each. The arrays go by cell."""
    comm, cells = slab.comm, slab.grid.size
    names, labels = np.unique(islands, return_inverse=True)
    post = Post(comm, names % comm.size)
    masses = post.send(np.bincount(labels, rho, len(names)).astype(float))
    names, labels = np.unique(post.send(names), return_inverse=True)
    notable = names[np.bincount(labels, masses, len(names)) > _NOTABLE * cells]
    return comm.sum(np.bincount(notable // cells, minlength=populations))
