"""The scheme of second order. It has the unknowns of the first, and asks the same law, at better places.

`middle` moves rho and phi's slopes to the middle of each step, and the slopes to each cell's centre, for HJB.
`faces` moves them to each cell's faces, for the flux. `tangent` is the derivative of both.
"""
