"""The law of controls in plain NumPy: SymPy differentiates each cost, and bisection finds the best control."""

from functools import cache

import numpy as np
import sympy

FAR = 1e9  # paces, the most that a control adds


@cache
def expression(text):
    words = {word: sympy.Symbol(word, real=True) for word in _names(text)}
    return sympy.sympify(text.replace("^", "**"), words | {"max": sympy.Max, "min": sympy.Min})


@cache
def derivative(text, name):
    symbols = [sympy.Symbol(word, real=True) for word in _names(text)]
    return _names(text), sympy.lambdify(symbols, expression(text).diff(sympy.Symbol(name, real=True)), "scipy")


def _names(text):
    names = compile(text.replace("^", "**"), "", "eval").co_names
    return [name for name in names if name != "pi" and f"{name}(" not in text]


class Control:
    """For given densities, at given places."""

    def __init__(self, scheme, name, rho, place):
        self.scheme, self.name, self.keys = scheme, name, scheme.problem.controls[name]
        self.axis, self.values = (
            scheme.names.index(self.keys.axis),
            scheme.values(t=scheme.step_times, rho=rho, **place),
        )
        self.pace, zero = scheme.sides[self.axis] / scheme.problem.grid.horizon, 0 * rho
        self.a = self.at(self.keys.velocity, 0.0) + scheme.drift(place)[self.axis] + zero
        self.b = self.slope_of(self.keys.velocity, 0.0) + zero
        self.lower, self.upper = (
            self.at(text, 0.0) + zero if text else sign * np.inf + zero
            for text, sign in ((self.keys.lower, -1), (self.keys.upper, 1))
        )
        self.rest = np.clip(-self.a / self.b, self.lower, self.upper)

    def at(self, text, u):
        return self.scheme.formula(text, **self.values, **{self.name: u})

    def slope_of(self, text, u):
        names, function = derivative(text, self.name)
        return function(*[(self.values | {self.name: u})[name] for name in names]) + 0.0

    def is_plain(self):
        """Quadratic, and without bounds."""
        cost = expression(self.keys.cost).as_poly(sympy.Symbol(self.name, real=True))
        return self.keys.lower is None and self.keys.upper is None and cost is not None and cost.degree() == 2

    def far_end(self, back):
        """The control that is the most towards one side. Towards a wall that is the one at rest."""
        far = self.rest + (1 - 2 * back) * FAR * self.pace / self.b
        return np.where(self.scheme.reach[self.axis, back] > 0, np.clip(far, self.lower, self.upper), self.rest)

    def velocity(self, u, back):
        side = np.minimum if back else np.maximum
        return side(self.a + self.b * u, 0) * (self.scheme.reach[self.axis, back] > 0)

    def gain(self, u, q, back):
        return -self.velocity(u, back) * q - self.at(self.keys.cost, u)

    @np.errstate(all="ignore")
    def best(self, q, back):
        low, high = np.sort([self.rest, self.far_end(back)], axis=0)
        for _ in range(95):
            middle = (low + high) / 2
            falls = self.slope_of(self.keys.cost, middle) + self.b * q < 0
            low, high = np.where(falls, middle, low), np.where(falls, high, middle)
        return (low + high) / 2

    def gap(self, q, v, back):
        """What an agent loses by moving at a given velocity through one side, and not at the best."""
        wanted = self.rest + (v - self.velocity(self.rest, back)) / self.b
        u = np.clip(wanted, *np.sort([self.rest, self.far_end(back)], axis=0))
        loss = self.gain(self.best(q, back), q, back) - self.gain(u, q, back)
        return np.where(np.abs(self.b * (u - wanted)) < 1e-8 * self.pace, loss, np.inf)

    @np.errstate(all="ignore")
    def curvature(self):
        """As the method page defines it."""
        bends, slopes = [], []
        for sign, room in ((1, self.upper - self.rest), (-1, self.rest - self.lower)):
            step = sign * np.minimum(self.pace / np.abs(self.b), 0.9 * room)
            far, near = (self.slope_of(self.keys.cost, self.rest + share * step) + 0 * step for share in (1, 0.5))
            bends.append(
                np.where(sign * (far - near) > 1e-9 * np.abs(far), 2 * (far - near) / step / self.b**2, np.inf)
            )
            slopes.append(np.where(room > 0, np.abs(far / self.b), 0))
        least = np.min(np.array(bends)[..., self.scheme.free])
        return least if least < np.inf else np.max(np.array(slopes)[..., self.scheme.free]) / self.pace


def weight(scheme, name, rho, mean):
    """Of the HJB defect, if a quadratic cost vanishes with rho."""
    empty, here, usual = (Control(scheme, name, density + 0 * rho, {}) for density in (0.0, rho, mean))
    if empty.curvature() or not usual.curvature():
        return 1
    rise = here.slope_of(here.keys.cost, here.rest + 1) - here.slope_of(here.keys.cost, here.rest)
    return np.minimum(1, rise / here.b**2 / usual.curvature())


def motion(scheme, q, rho, place):
    """H, and the velocity through each side."""
    drift, is_open = np.array(scheme.drift(place))[:, None], scheme.reach[:, :, None] > 0
    v = np.concatenate([np.maximum(drift, 0), np.minimum(drift, 0)], axis=1) * is_open + 0 * q
    cost = 0
    for name in scheme.problem.controls:
        control = Control(scheme, name, rho, place)
        if control.is_plain():
            # v is the free velocity with each side's drift, less the slope over c.
            start, slope = control.at(control.keys.cost, 0.0), control.slope_of(control.keys.cost, 0.0)
            bend = control.slope_of(control.keys.cost, 1.0) - slope
            c, axis = bend / control.b**2, control.axis
            free = control.a - control.b * slope / bend + scheme.drift_by_side(place)[axis] - drift[axis]
            for back, side in enumerate((np.maximum, np.minimum)):
                v[axis, back] = side(free[back] - q[axis, back] / c, 0) * is_open[axis, back]
                gain = c * (v[axis, back] ** 2 - side(free[back], 0) ** 2) / 2
                cost = cost - gain - v[axis, back] * q[axis, back]
            cost = cost + start - slope**2 / bend / 2
            continue
        ahead, behind = (control.best(q[control.axis, back], back) for back in (0, 1))
        v[control.axis] = control.velocity(ahead, 0), control.velocity(behind, 1)
        costs = [control.at(control.keys.cost, u) + 0 * rho for u in (ahead, behind, control.rest)]
        with np.errstate(all="ignore"):
            either = np.where(ahead == control.rest, costs[1], costs[0] + np.nan_to_num(costs[1] - costs[2]))
        cost = cost + either
    return -(v * q).sum(axis=(0, 1)) - cost, v
