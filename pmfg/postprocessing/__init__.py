"""What is derived from a solution for the user: its fields, costs, tallies, prices at the horizon, and remarks."""
