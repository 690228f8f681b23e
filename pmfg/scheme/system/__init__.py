"""Games with more unknowns than one crowd's fields in time: populations, aggregates, prices, and stationary games.

Each population is an ordinary game, in surroundings that the system sets.
"""
