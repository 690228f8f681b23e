"""The user's formulas on a grid: sampled, integrated, compiled, and checked for what the grid misses."""
