"""One way to make a game easier, for Newton's path."""

from collections.abc import Callable
from typing import Any, NamedTuple


class Easing(NamedTuple):
    """It acts by an amount from 0, for the game itself, to about 1."""

    name: str
    apply: Callable[[Any, float], Any]  # takes a Model and the amount, and returns a Model
    negligible: float | None = None  # Below this amount it can be dropped in one stage; None if with the viscosity.
    lasting: float = 0.0  # An amount that stays to the end, since it helps and does not show in the residual.
    sharpens: bool = False  # Its fall brings out features as fine as a cell, so it must end on the problem's own grid.
    is_late: bool = False  # It acts in full until the added viscosity is gone, and its amounts are counted from there.
    wary: float | None = None  # What is negligible once a stage has failed, if that is far less.


def setting(name: str, value: Callable[[float], Any]) -> Callable[[Any, float], Any]:
    """An `apply` that sets one field of the law's kernel to a function of the amount."""
    return lambda model, amount: model._replace(law=model.law._replace(**{name: value(amount)}))
