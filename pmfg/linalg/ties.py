"""What joins several forward-backward stencils on one slab, which has all the steps.

A vector then has the shape (members, 2, slices + 2, padded slice), and beside it some scalars for each step.
"""

from typing import NamedTuple

import numpy as np


class Link(NamedTuple):
    """A member's equation gains a multiple of a component in the same cell. Each end is a member and a component."""

    target: tuple[int, int]
    source: tuple[int, int]
    coefficient: np.ndarray  # It broadcasts to a field.


class Border(NamedTuple):
    """The scalars' columns and rows, as pairs of fields by scalar and member. Each step is apart from the others."""

    columns: dict[tuple[int, int], np.ndarray]
    rows: dict[tuple[int, int], np.ndarray]
    corner: np.ndarray  # by equation, number and step
