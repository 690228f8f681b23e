"""Checkpoints of `auto` in format 6 and before. They had three kinds of state: a crowd's at each order, and that of a
game with populations, aggregates, prices or no horizon.
"""

from collections.abc import Callable
from typing import Any

from pmfg.scheme.system.system import System

Notes = dict[str, Any]

_CONTROLLER = {
    "easing": "parameter",
    "good": "accepted",
    "stride": "factor",
    "careful": "is_robust",
    "softness": "proximal_weight",
    **{name: name for name in ("level", "steps", "failures", "arrived", "is_cold", "solved", "holds_phi")},
}
_TRUST_REGION = {"numbers": "scalars", "good": "accepted", "is_pinned": "is_pinned"}
_ATTEMPTS = {"plain": "policy iteration", "viscous": "viscosity"}


def migrate(system: System, old: Notes) -> tuple[Notes, Callable[[str], str]]:
    """The notes of format 7, and what gives a field's name in the file from today's.

    The stage under way goes on from its fields, and counts its steps afresh.
    """
    notes: Notes = {"probes": {}, "best": None}
    best = "best_"
    if "paths" in old:
        notes |= _of_system(system, old)
        best = "kept_"
    elif old.get("stage", "first order") == "first order":
        notes |= _at_first_order(system, old.get("inner", old))
        notes["tried"] = ["warm, order 2", "order 2"] * ("stage" in old) + notes["tried"]
    else:
        name = {"warm": "warm, order 2", "direct": "order 2"}.get(old["stage"], old["stage"])
        notes |= {"tried": [name], "method": _continuation(old["inner"], {})}
        if old["kept"]:
            notes["best"], best = _best(1, [], [old["has_flux"]], [old.get("softness")]), "first_"

    def saved_as(name: str) -> str:
        name = name.replace("accepted_", "good_").replace("best_", best).replace("proximal_centres", "anchors")
        return name if "paths" in old else name.removesuffix(".0")

    return notes, saved_as


def _continuation(controller: Notes, trust_region: Notes) -> Notes:
    return {
        "controller": {new: controller[name] for name, new in _CONTROLLER.items() if name in controller},
        "trust_region": {new: trust_region[name] for name, new in _TRUST_REGION.items() if name in trust_region},
    }


def _best(order: int, scalars: list[Any], has_flux: list[bool], proximal_weights: list[Any]) -> Notes:
    return {"order": order, "scalars": scalars, "has_flux": has_flux, "proximal_weights": proximal_weights}


def _at_first_order(system: System, old: Notes) -> Notes:
    notes: Notes = {"best": old["best"] and _best(1, [], [False], [None])}
    if old["newton"]:
        method = _continuation(old["newton"], {}) | {"is_bare": old.get("is_bare", False)}
        return notes | {"tried": ["splitting", "viscosity"], "method": method}
    if system.closes_by_mean:  # It did not in format 2, and splitting cannot go on.
        return notes | {"tried": ["viscosity"], "method": None}
    return notes | {"tried": ["splitting"], "method": {name: old[name] for name in ("recent", "count", "ratio")}}


def _of_system(system: System, old: Notes) -> Notes:
    names, paths, count = (
        _ATTEMPTS | {"warm": "warm, order 2"} if system.grid.order == 2 else _ATTEMPTS,
        old["paths"],
        len(system.members),
    )
    notes = {
        "tried": [names.get(name, name) for name in old["tried"]],
        "method": _continuation(paths[""]["course"], paths[""]["search"]),
        "probes": {name: old[name] for name in ("doubted", "excesses", "walls") if name in old},
    }
    if "kept_" in paths and paths["kept_"]["course"]["level"] == 0:
        notes["best"] = _best(1, paths["kept_"]["search"]["numbers"], [False] * count, [None] * count)
    return notes
