"""The problem's data on a slab of a grid: formulas, densities, sources and the floor plan, and what the grid misses."""
