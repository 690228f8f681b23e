"""What is said of the widths of a floor plan's exits and doors: on the grid, and as the formulas ask for them."""

from typing import NamedTuple

from pmfg.problem.grid import Grid

_NOTICEABLE = 0.02  # the share by which a width must be off to be warned of
_MOST_LISTED = 8


class Opening(NamedTuple):
    key: str
    name: str
    width: float
    asked: float

    @property
    def is_rounded(self) -> bool:
        return abs(self.width - self.asked) > _NOTICEABLE * self.asked


def describe_openings(openings: list[Opening], grid: Grid) -> list[str]:
    """A line for each exit and door. If there are many doors, those of one width share a line."""
    doors, groups = [each for each in openings if each.key == "grid.solid"], dict[object, list[Opening]]()
    for each in openings:
        groups.setdefault(each.width if len(doors) > _MOST_LISTED and each in doors else each, []).append(each)
    return [
        f"{first.key}: {first.name} {_size(grid, first.width)} on the grid" + f", like {len(rest)} more" * bool(rest)
        for first, *rest in groups.values()
    ]


def warn_of_rounding(openings: list[Opening], grid: Grid) -> list[str]:
    """For each exit, and for the door that is off by most."""
    worst: dict[str, list[Opening]] = {}
    for each in sorted(openings, key=lambda each: -abs(each.width / each.asked - 1)):
        if each.is_rounded:
            worst.setdefault(each.key, []).append(each)
    return [
        f"{key}: {first.name} {_size(grid, first.width)} on the grid, but {first.asked:.3g} was asked for"
        f"{f', and {len(others)} more door(s) are rounded too' if others else ''}. "
        "Choose grid.cells so that the cells' faces fit its edges."
        for key, (first, *others) in worst.items()
    ]


def _size(grid: Grid, width: float) -> str:
    sizes = {2: "is {:.4g} wide", 3: "has an area of {:.4g}", 4: "has a volume of {:.4g}"}
    return sizes[len(grid.open_axes)].format(width)
