"""The only package that knows MPI: reductions, slabs, halos, transfers and transforms."""
