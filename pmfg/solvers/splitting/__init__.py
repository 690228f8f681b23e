"""The paper's primal-dual splitting, for the power law: its resolvent, Gram inverse, sweep and four methods."""
