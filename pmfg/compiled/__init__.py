"""Numba plumbing: the kernel cache, row pointers, vector mathematics and compiled formulas."""
