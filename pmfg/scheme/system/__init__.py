"""A game's populations and scalar unknowns together.

Each population is a `DiscreteGame`, in surroundings that the system sets.
"""
