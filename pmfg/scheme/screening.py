"""Checks on the laws over the whole grid, before any solving."""

import numpy as np

from pmfg.errors import InputError
from pmfg.problem.formula import evaluate, names_in
from pmfg.problem.model import tree
from pmfg.scheme.game import DiscreteGame, congestion_law
from pmfg.scheme.sampling.resolution import thin_features

_NOT_ASSURED = "so the game may not be monotone: neither uniqueness nor convergence is assured."


def screen(game: DiscreteGame, resolution: bool = True) -> list[str]:
    """Refuse a game that has no meaning, and return warnings about one that the theory does not cover.

    With `resolution`, they include features that the grid is too coarse for.
    """
    peak = game.peak_density
    densities = np.geomspace(1e-3 * game.mean_density, 4 * peak, 9)
    with game.team.agree():
        warnings = _check_congestion(game, peak) + _check_costs(game, densities)
        _check_speed(game)
    if game.laws.capped:
        _check_cap(game)
    if game.ends_empty:
        warnings.append(
            "game.final_density: it is 0 in places, but an implicit step never quite empties a cell, so only a loose "
            "tolerance may be reached. Add a small constant to it, such as a thousandth of its peak."
        )
    warnings += [
        f"game.{key}: its Fourier transform has a negative real part, {_NOT_ASSURED}"
        for key, convolution in game.kernels.items()
        if not convolution.is_monotone
    ]
    return _once_a_key(game, warnings) + (_once_a_key(game, thin_features(game)) if resolution else [])


def _once_a_key(game: DiscreteGame, warnings: list[str]) -> list[str]:
    by_key = {text.split(":")[0]: text for texts in reversed(game.team.collect(warnings)) for text in reversed(texts)}
    return [by_key[key] for key in sorted(by_key)]


def _when(game: DiscreteGame, key: str, k: int, lag: int = 0) -> str:
    timed = "t" in names_in(tree(game.problem, key))
    return f" when t = {game.grid.times[game.slab.times[k - 1] + lag]:.6g}" if timed else ""


def _check_costs(game: DiscreteGame, densities: np.ndarray) -> list[str]:
    warnings = []
    for key, table in (("game.running_cost", game.laws.running), ("game.terminal_cost", game.laws.terminal)):
        crowded = "rho" in names_in(tree(game.problem, key))
        falls = False
        for k in game.slices_of(key):
            fault = f"the cost is not finite{_when(game, key, k)}" + (f" for rho = {game.mean_density:.6g}" * crowded)
            finite = np.isfinite(game.evaluate(table, k, game.mean_density)[0])
            game.sampler.require(finite, key, fault, "Change the formula there, with where() or max() for instance.")
            before = np.full(game.slab.size, -np.inf)
            for rho in densities if crowded else ():
                value, slope = game.evaluate(table, k, rho)
                with np.errstate(invalid="ignore"):
                    slack = 1e-12 * np.abs(value)
                    falls |= bool(((slope * rho < -slack) | (value < before - slack)).any())
                before = value
        if falls:
            warnings.append(f"{key}: it decreases in rho somewhere, {_NOT_ASSURED}")
    return warnings


def _check_congestion(game: DiscreteGame, peak: float) -> list[str]:
    """For H = |q|^beta / (beta c), the Lasry-Lions condition is 0 <= rho c' / c <= 4 (beta - 1) / beta."""
    law = game.problem.hamiltonian
    bound = 4 * (law.beta - 1) / law.beta
    if law.congestion is None:
        beyond = law.alpha > bound * (1 + 1e-12)
        return [f"hamiltonian.alpha: {law.alpha:g} is above 4(beta - 1)/beta = {bound:.6g}, {_NOT_ASSURED}"] * beyond
    rho = np.geomspace(1e-6 * game.mean_density, 4 * peak, 2000)
    c = np.broadcast_to(evaluate(congestion_law(game.problem), game.problem.parameters | {"rho": rho}), rho.shape)
    valid = np.isfinite(c) & (c > 0)
    if not valid[rho <= peak].all():
        raise InputError(
            f"hamiltonian.congestion: it is not a positive number at rho = {rho[~valid][0]:.3g}. "
            "Use a law that is positive at every density, such as 1 + rho."
        )
    rho, c = rho[valid], c[valid]
    elasticity = np.diff(np.log(c)) / np.diff(np.log(rho))
    outside = (elasticity < -1e-9) | (elasticity > bound + 1e-9)
    if not outside.any():
        return []
    return [
        f"hamiltonian.congestion: it breaks the Lasry-Lions condition 0 <= rho c'/c <= {bound:.6g} "
        f"near rho = {rho[1:][outside][0]:.3g}, {_NOT_ASSURED}"
    ]


def _check_speed(game: DiscreteGame) -> None:
    key = "hamiltonian.speed"
    if game.problem.hamiltonian.speed is not None:
        for k in game.slices_of(key):
            c = game.evaluate(game.laws.congestion, k, game.mean_density)[0]
            fault = f"it is not a positive number{_when(game, key, k)}"
            game.sampler.require(
                np.isfinite(c) & (c > 0), key, fault, "For slow ground use a small speed, such as 0.01."
            )


def _check_cap(game: DiscreteGame) -> None:
    key, slab, require = "game.max_density", game.slab, game.sampler.require
    room = np.zeros(game.grid.steps)
    with game.team.agree():
        for k, step in enumerate(slab.times, 1):
            cap, when = game.evaluate(game.laws.cap, k, 0.0)[0], _when(game, key, k, lag=1)
            require(
                np.isfinite(cap) & (cap >= 0), key, f"it is negative or not finite{when}", "Change the formula there."
            )
            if game.laws.nu > 0:
                fault = f"noise puts some of the crowd everywhere, but the cap is 0{when}"
                require(cap > 0, key, fault, "Use a small positive cap, or set game.viscosity = 0.")
            if game.laws.planning and k == slab.frame.last:
                require(game.final <= cap * (1 + 1e-12), key, "game.final_density exceeds it", "Raise the cap there.")
            room[step] = cap.sum() * game.grid.cell_volume
    room = game.team.sum(room)
    if room.min() < game.mass * (1 - 1e-12):
        raise InputError(
            f"{key}: at t = {game.grid.times[room.argmin() + 1]:.6g} the cap holds a mass of {room.min():.6g}, "
            f"but the crowd's is {game.mass:.6g}. Raise the cap."
        )
