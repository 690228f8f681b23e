"""What is asked: the grid, the game, formulas, data and problem files."""
