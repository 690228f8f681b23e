"""Interpreted formulas and vector functions against NumPy."""

import numpy as np
import pytest
import sympy
from cases import lopsided
from harness import discretise
from reference import Scheme

from pmfg.problem.formula import CONTROL, parse, substitute
from pmfg.scheme.laws.control import _evaluate_jets

FORMULAS = [
    "rho^2.5 + rho^-1 + 2^rho + (rho - 3)^3 + rho^rho + (2*rho)^x + (rho*x)^2 + rho^1 + rho^0 + (1 + rho)^0.5",
    "sin(rho*x) + cos(rho)/rho - tan(rho/9) + tanh(t*rho)",
    "exp(-rho)*log(rho) + sqrt(rho) - abs(rho - 2)",
    "min(rho, 1 + x) * max(rho^2, 2) + (rho > 1) - (rho <= x)",
    "where(rho > 1, log(rho - 1), -rho) + where(x > 0.5, log(x - 0.5)*rho, 0)",
    "sinh(rho) - cosh(rho/2) + asinh(rho) + acosh(1 + rho) + atanh(rho/6) + log10(rho) + log2(rho)",
    "asin(rho/6) + 2*acos(rho/7) + atan(rho) + atan2(rho, x - rho^2) + hypot(rho, x*rho^2)",
    "erf(rho) + erfc(x*rho)",
    "floor(rho)*rho + ceil(rho) + sign(rho - 2) + mod(3*rho, 1 + rho) + mod(-rho, 2)",
    # An infinite derivative meets one that is 0.
    "sqrt(max(rho - 1, 0)) + sqrt((x > 0.5)*rho) + max(rho - 2, 0)^0.3 + asin(min(rho, 1)) + (x > 0.5)^rho",
]


@pytest.mark.parametrize("text", FORMULAS)
def test_compiled_formulas_and_their_derivatives(comm, text):
    problem = lopsided([301])
    game, scheme = discretise(comm, problem), Scheme(problem)
    rho = np.random.default_rng(3).uniform(0.05, 5, 303)
    value, slope = game.slab.inner(
        game.formulas.evaluate(game.formulas.compile(parse(text, "f", ["t", "x", "rho"])).table, 3, rho)
    )

    def exact(shift):
        return scheme.formula(text, t=2 * scheme.dt, rho=rho[1:-1] + shift)

    np.testing.assert_allclose(value, exact(0), rtol=1e-13, atol=1e-14)
    np.testing.assert_allclose(slope, (exact(1e-7) - exact(-1e-7)) / 2e-7, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("text", FORMULAS[:-1])
def test_two_derivatives_in_a_control(comm, text):
    text, problem = f"rho^2*({text.replace('rho', 'u')})", lopsided([301])
    game, scheme = discretise(comm, problem), Scheme(problem)
    (rho, u), out = np.random.default_rng(3).uniform(0.3, 5, (2, 303)), np.zeros((3, 303))
    node = substitute(parse(text, "f", ["t", "x", "rho", "u"]), "u", CONTROL)
    _evaluate_jets(game.slab.frame, game.formulas.compile_on_faces(node, True).table, 3, rho, u, out)
    less, value, more = (scheme.formula(text, t=2 * scheme.dt, rho=rho[1:-1], u=u[1:-1] + d) for d in (-1e-5, 0, 1e-5))
    for found, wanted, slack in zip(
        out, (value, (more - less) / 2e-5, (more - 2 * value + less) / 1e-10), (1e-13, 1e-6, 1e-3), strict=True
    ):
        np.testing.assert_allclose(found[1:-1], wanted, rtol=slack, atol=slack * 10)


@pytest.mark.parametrize("name", ["exp", "log"])
def test_vector_exp_and_log_over_their_whole_range(comm, name):
    game, rng = discretise(comm, lopsided([4000])), np.random.default_rng(4)
    x = rng.uniform(-700, 700, 4000) if name == "exp" else np.exp(rng.uniform(-740, 709, 4000))
    x[:8] = 0, 1, np.inf, -np.inf, np.nan, -800, 800, 1 + 1e-12
    value = game.formulas.evaluate(game.formulas.compile(parse(f"{name}(rho)", "f", ["rho"])).table, 1, np.pad(x, 1))[
        0, 1:-1
    ]
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(value, getattr(np, name)(x), rtol=7e-16)


def random_formula(rng, depth):
    if not depth:
        return rng.choice(["u", "u", "rho", "x", "0", "1", "2", "0.7"])
    a, b, c = (random_formula(rng, depth - 1 - (depth > 1) * rng.integers(2)) for _ in range(3))
    forms = [f"({a} + {b})", f"({a} - {b})", f"({a}*{b})", f"({a}/(2 + {b}^2))", f"({a}^2)", f"(1 + {a}^2)^sin({b})"]
    return rng.choice([*forms, f"tanh({a})", f"exp(-{a}^2)", f"({a}*{a})", f"where(x > 0.5, {b}, {c})", f"(-{a})"])


@pytest.mark.parametrize("seed", range(30))
def test_random_formulas_against_their_symbolic_derivatives(comm, seed):
    """Rows are used again, and equal parts are shared."""
    rng, game = np.random.default_rng(seed), discretise(comm, lopsided([40]))
    text, (rho, u), out = str(random_formula(rng, 5)), rng.uniform(0.3, 2, (2, 42)), np.zeros((3, 42))
    node = substitute(parse(text, "f", ["x", "rho", "u"]), "u", CONTROL)
    _evaluate_jets(game.slab.frame, game.formulas.compile_on_faces(node, True).table, 1, rho, u, out)
    where = {"where": lambda condition, a, b: sympy.Piecewise((a, condition), (b, True))}
    exact = sympy.sympify(text.replace("^", "**"), where)
    for found in out:
        wanted = sympy.lambdify(["x", "rho", "u"], exact)(game.grid.nodes(0), rho[1:-1], u[1:-1])
        np.testing.assert_allclose(found[1:-1], wanted, rtol=1e-9, atol=1e-9)
        exact = exact.diff("u")
