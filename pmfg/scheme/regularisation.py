"""One part of the homotopy that leads Newton's method from an easy game to the real one."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple


class Regularisation(NamedTuple):
    """Its strength is the homotopy's parameter, which is 1 in the easiest game and 0 in the real one."""

    name: str
    apply: Callable[[Any, float], Any]  # takes a Model and the parameter, and returns a Model
    negligible: float | None = None  # Below this it can be dropped in one stage; None if with the added viscosity.
    lasting: float = 0.0  # a strength that stays to the end, since it helps and does not show in the residual
    sharpens: bool = False  # Its fall brings out features as fine as a cell, so it must end on the problem's own grid.
    is_late: bool = False  # It acts in full until the added viscosity is gone, and its strength is counted from there.
    wary: float | None = None  # what is negligible once a stage has failed, if that is far less

    def slowed(self) -> "Regularisation":
        """With the root of the parameter for its strength, down to the lasting one on the problem's own grid."""
        return self._replace(
            apply=lambda model, parameter: self.apply(model, math.sqrt(parameter)),
            negligible=self.lasting**2,
            lasting=self.lasting**2,
            sharpens=True,
        )


def setting(name: str, value: Callable[[float], Any]) -> Callable[[Any, float], Any]:
    """An `apply` that sets one field of the law's kernel to a function of the parameter."""
    return lambda model, parameter: model._replace(law=model.law._replace(**{name: value(parameter)}))
