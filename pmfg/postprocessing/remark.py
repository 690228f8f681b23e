"""What a solution's reader should know of the box, the grid or the horizon, though the discrete equations hold."""

from typing import NamedTuple


class Remark(NamedTuple):
    topic: str  # the label of its row in the summary
    fact: str
    warning: str = ""  # if the answer is spoilt: the key, the cause and the fix
    is_of_grid: bool = False  # Finer grids would show that error.

    def __str__(self) -> str:
        return self.warning or self.fact
