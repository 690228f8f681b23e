"""Every tuned number of the default method."""

from dataclasses import dataclass


@dataclass
class DouglasRachfordSettings:
    relaxation: float = 1.3
    density_step: float = 1 / 8
    nonlocal_margin: float = 3
    window: int = 4
    newton_cost: int = 50
    most_misses: int = 4
    large_grid: int = 2**17
    near: float = 1e-3


@dataclass
class LevelSettings:
    cells: int = 24
    steps: int = 16
    bordered_size: int = 2048


@dataclass
class TrustRegionSettings:
    restart: float = 100


DOUGLAS_RACHFORD, LEVELS, TRUST_REGION = DouglasRachfordSettings(), LevelSettings(), TrustRegionSettings()


class X:
    rise, rise_with_memory, short_step, blow_up, hjb_fall, shortest_step, near = (
        1.2,
        5.0,
        1 / 16,
        100,
        0.5,
        1 / 64,
        1e-2,
    )
    steadying, value_unit, value_cells, least_spread, flat, left_behind, under_source = (
        0.02,
        10.0,
        16,
        0.1,
        1e-6,
        0.1,
        0.1,
    )
    forcing, last_forcing, kept, fringe, most_solves, most_settling, fading = 0.03, 0.3, 0.1, True, 3, 30, 1e-4
