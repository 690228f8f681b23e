"""The mathematics: operators, resolvent, Gram inverse, residuals and their linearisation."""
