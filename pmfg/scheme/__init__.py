"""The discrete equations: their operators, laws, terms, residuals and Jacobian."""
