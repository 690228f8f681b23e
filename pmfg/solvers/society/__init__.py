"""Newton's method for a society: the joint linear solve, one step, the search for the scalars, and the attempts."""
