"""Resuming from a directory's best sound file."""

import json
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from pmfg.analysis.verification import equations_hold
from pmfg.runtime.warm_start import read_guess, start_in_file
from pmfg.scheme.system.system import System
from pmfg.solvers.answer import Part, Unknowns
from pmfg.solvers.method import Method
from pmfg.storage import format1, format2, format6, format7
from pmfg.storage.directory import Directory, Saved
from pmfg.storage.header import Damaged, conventions_of
from pmfg.storage.reader import read_sound_field


class Resumed(NamedTuple):
    saved: Saved
    method: Method | None  # None if the file is a solution within the tolerance


def resume(system: System, directory: Directory, new_method: Callable[[], Method]) -> Resumed | None:
    """Damaged files are passed over, and noted in the directory."""
    finished = {saved.path for saved in directory.saved if _is_finished(system, saved)}
    for saved in sorted(directory.saved, key=lambda item: item.path not in finished):
        # A new method for each file, so that nothing is left over from a damaged one.
        method = None if saved.path in finished else new_method()
        try:
            if method and "state" in saved.header.attributes:
                _restore(system, saved, method)
            else:
                guess = read_guess(system, start_in_file(system.comm, saved))
                if method:
                    method.start(guess)
        except Damaged as error:
            directory.reject(saved, str(error))
        else:
            return Resumed(saved, method)
    return None


def _is_finished(system: System, saved: Saved) -> bool:
    """Earlier releases called some wrong fields converged, so theirs are judged again."""
    attributes = saved.header.attributes
    if not attributes.get("converged") or not attributes["residual"] <= system.problem.solver.tolerance:
        return False
    if (wanted := system.problem.solver.error) and not attributes.get("error", math.inf) <= wanted:
        return False
    try:
        return conventions_of(saved.header).counts_gap or equations_hold(system.comm, saved.path)
    except Damaged:
        return False


def _restore(system: System, saved: Saved, method: Method) -> None:
    notes, read = json.loads(saved.header.attributes["state"]), partial(read_sound_field, saved.path)
    version, game = saved.header.attributes["format_version"], system.members[0]
    if version == 1 and any(game.level):
        # The level is mixed into most of such a state, so the method starts again from the best rho and phi.
        prefix, rho, phi = "best_" if notes.get("newton") else "", game.slab.field(), game.slab.field()
        read(f"{prefix}rho", game.slab, rho)
        read(f"{prefix}phi", game.slab, phi)
        game.remove_level(rho, phi)
        method.start(Unknowns(system, [Part(game, rho, phi)], system.first_scalars()))
        return
    if version <= 2:
        notes = format2.migrate(game, notes)
    if version == 1:
        notes = format1.migrate(game, notes)
    is_auto = system.problem.solver.method == "auto"
    saved_as: Callable[[str], str] = str
    if version <= 6 and is_auto:
        notes, saved_as = format6.migrate(system, notes)
    if version <= 7 and is_auto:
        notes = format7.migrate(system, notes)
    method.restore(notes, lambda name, slab, field: read(saved_as(name), slab, field))
