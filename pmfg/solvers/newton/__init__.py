"""Newton's method: the linear solve, one step, and the continuation that leads up to the game."""
