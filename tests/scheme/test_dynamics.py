"""Drifts, noise, discounts and controls, against closed forms."""

import numpy as np
import pytest
import xarray
from cases import FEATURES, PLANNING, lopsided, solve_in_pieces
from reference import relative_residual
from rescaling import Rescaling
from scipy.integrate import solve_ivp
from scipy.special import ndtr

import pmfg
from benchmarks.dynamics import by_controls, random_game, verdict_on
from pmfg.analysis.verification import verify

ORDERS = pytest.mark.parametrize("order", [1, 2])
LASRY_LIONS = pytest.mark.filterwarnings("ignore:controls.u. it breaks the Lasry-Lions")


def solved(cells, steps, grid=None, controls=None, **game):
    grid = {"cells": cells, "steps": steps, "boundary": "wall"} | (grid or {})
    solution = pmfg.solve(pmfg.Problem(grid=grid, game=game, controls=controls or {}))
    assert solution.converged and solution.mass_error <= 1e-6
    return solution


def control(cost, velocity="u", axis="x", **bounds):
    return {"u": {"axis": axis, "velocity": velocity, "cost": cost, **bounds}}


def falls_at(order, error, coarse, most):
    """The error on twice as fine a grid is at most `most`, and has fallen at the scheme's order."""
    errors = np.abs([error(coarse), error(2 * coarse)])
    assert (errors[1] < most).all() and (np.log2(errors[0] / errors[1]) > 0.85 * order).all(), errors


def distance_from(solution, cumulative):
    """Of the final density, in L1."""
    edges = np.linspace(solution.problem.grid.lower[0], solution.problem.grid.upper[0], len(solution.x) + 1)
    return np.abs(solution.rho[-1] * (edges[1] - edges[0]) - np.diff(cumulative(edges))).sum()


@ORDERS
def test_a_linear_quadratic_game_follows_riccatis_equations(order):
    game = {"viscosity": 0.05, "drift": ["-0.5*x"], "discount": 0.3, "initial_density": "exp(-(x + 0.5)^2/0.08)"}

    def errors(n):
        grid = {"lower": -2, "upper": 2, "order": order}
        solution = solved([4 * n], n, grid, running_cost="x^2", terminal_cost="(x - 1)^2/2", **game)
        shares = solution.rho[[n // 2, n]] / n
        means = shares @ solution.x
        variances = shares @ solution.x**2 - means**2
        return [np.abs(means - [-0.141305, 0.1793028]).max(), np.abs(variances - [0.0364123, 0.0347171]).max()]

    falls_at(order, errors, 64, (5e-3, 1e-4)[order - 1])


def traffic(cells, horizon, order, **game):
    grid, keys = {"boundary": "periodic", "horizon": horizon, "order": order}, {"normalize": False}
    keys["initial_density"] = "0.25 + 0.1*sin(2*pi*x)"
    return solved([cells], cells // 2, grid, control("(1 - rho - u)^2/2", lower=0, upper=1), **keys | game)


@ORDERS
@LASRY_LIONS
def test_traffic_follows_its_characteristics(order):
    def error(cells):
        solution, rho = traffic(cells, 0.4, order, sampling="point"), 0.25
        for _ in range(60):
            rho = 0.25 + 0.1 * np.sin(2 * np.pi * (solution.x - 0.4 * (1 - 2 * rho)))
        assert np.abs(solution.phi).max() < 1e-7
        np.testing.assert_allclose(solution.controls["u"][-1], 1 - solution.rho[-1], atol=1e-5)
        return np.abs(solution.rho[-1] - rho).mean()

    falls_at(order, error, 128, (2e-3, 2e-5)[order - 1])


@ORDERS
@LASRY_LIONS
def test_a_shock_in_traffic_travels_at_its_speed(order):
    solution = traffic(256, 2.5, order)
    assert solution.x[np.diff(solution.rho[-1]).argmax()] == pytest.approx((0.5 * 2.5) % 1, abs=0.01)


@ORDERS
def test_an_ornstein_uhlenbeck_crowd(order):
    game = {"drift": "-2*(x - 0.5)", "viscosity": 0.1, "initial_density": "exp(-(x + 0.5)^2/0.02)"}
    mean, variance = 0.5 - np.exp(-2), 0.05 + (0.01 - 0.05) * np.exp(-4)

    def error(n):
        solution = solved([4 * n], n, {"lower": -1.5, "upper": 2, "order": order}, **game)
        return distance_from(solution, lambda x: ndtr((x - mean) / variance**0.5))

    falls_at(order, error, 48, (0.04, 5e-4)[order - 1])


@ORDERS
def test_noise_in_proportion_to_x_is_itos(order):
    """In the divergence form, log x would drift by a further 0.16."""
    game = {"drift": "0.1*x", "viscosity": "0.08*x^2", "initial_density": "exp(-log(x)^2/0.08)/x"}
    mean, variance = 0.1 - 0.08, 0.04 + 0.16

    def error(n):
        solution = solved([16 * n], n, {"upper": 12, "order": order}, **game)
        if n == 64:
            logs = np.log(solution.sample_agents(4000)[-1])
            assert (logs.mean(), logs.var()) == pytest.approx((mean, variance), abs=0.025)
        return distance_from(solution, lambda x: ndtr((np.log(x + 1e-300) - mean) / variance**0.5))

    falls_at(order, error, 32, (0.01, 3e-4)[order - 1])


@ORDERS
def test_a_double_integrator_with_noise_in_the_velocity_alone(order):
    a, b = np.array([[0, 1], [0, 0]]), np.diag([0, 1])
    close = {"rtol": 1e-10, "atol": 1e-12, "dense_output": True}

    def riccati(_, p):
        p = p.reshape(2, 2)
        return (p @ b @ p - a.T @ p - p @ a).ravel()

    gain = solve_ivp(riccati, [1, 0], [2.0, 0, 0, 1], **close).sol

    def moments(t, m):
        loop, spread = a - b @ gain(t).reshape(2, 2), m[2:].reshape(2, 2)
        return [*loop @ m[:2], *(loop @ spread + spread @ loop.T + 0.1 * b).ravel()]

    wanted = solve_ivp(moments, [0, 1], [-0.5, 0, 0.04, 0, 0, 0.04], **close).y[:, -1]
    game = {"drift": ["y", 0], "viscosity": [0, 0.05], "terminal_cost": "x^2 + y^2/2"}
    game["initial_density"] = "exp(-((x + 0.5)^2 + y^2)/0.08)"

    def error(n):
        grid = {"lower": [-2, -1.6], "upper": [1.2, 1.6], "order": order}
        solution = solved([n, n], n // 4, grid, control("u^2/2", axis="y"), **game)
        places, shares = (
            np.reshape(np.meshgrid(solution.x, solution.y, indexing="ij"), (2, -1)),
            solution.rho[-1].ravel(),
        )
        found = [*np.average(places, 1, shares), *np.cov(places, aweights=shares, bias=True).ravel()]
        return np.abs(found - wanted).max()

    falls_at(order, error, 40, (0.02, 1e-3)[order - 1])


@ORDERS
@pytest.mark.filterwarnings("ignore:game.terminal_cost. it has a peak")  # at no wealth
@pytest.mark.parametrize("aversion", [2, 1, 0.5])
def test_mertons_consumption_rule(order, aversion):
    """Wealth x earns 0.05 with a volatility of 0.2, and is consumed at the rate x / g(t)."""
    utility = "log({})" if aversion == 1 else f"{{}}^{1 - aversion}/{1 - aversion}"
    rate = (0.1 - (1 - aversion) * (0.05 - aversion * 0.02)) / aversion
    game = {"viscosity": "0.02*x^2", "discount": 0.1, "terminal_cost": "-" + utility.format("x")}
    saving = control("-" + utility.format("u"), "0.05*x - u", lower=0)

    def error(n):
        solution = solved([8 * n], n, {"upper": 8, "order": order}, saving, initial_density="1 < x < 2", **game)
        middle = slice(2 * n, 3 * n)
        g = 1 / rate + (1 - 1 / rate) * np.exp(-rate * (1 - solution.t[1] * (order - 1) / 2))
        return np.abs(solution.controls["u"][0, middle] * g / solution.x[middle] - 1).max()

    falls_at(order, error, 128 if aversion == 2 else 32, (0.01, 1e-4)[order - 1])


@ORDERS
@pytest.mark.parametrize(
    "keys", [{"boundary": "wall"}, {"drift": ["0.5*sin(2*pi*(x + y))", "t"]}, FEATURES["solid"]], ids=str
)
def test_a_quadratic_control_is_the_power_law(order, keys):
    problem = lopsided(**keys | {"speed": "1"}, order=order, upper=[1, 1.3], alpha=1, epsilon=0.5)
    wanted, found = pmfg.solve(problem), pmfg.solve(by_controls(problem, "(rho + 0.5)*U^2/2"))
    for name in ("rho", "phi", "flux", "kinetic_cost"):
        np.testing.assert_allclose(getattr(found, name), getattr(wanted, name), atol=1e-8)


def test_a_cost_that_vanishes_with_the_density():
    game = {"initial_density": "hypot(x - 0.3, y - 0.5) < 0.15", "terminal_cost": "(x - 0.7)^2"}
    wanted = pmfg.solve(pmfg.Problem(grid={"cells": [24, 24], "steps": 8}, hamiltonian={"alpha": 1}, game=game))
    found = pmfg.solve(by_controls(wanted.problem, "rho*U^2/2"))
    assert found.converged and relative_residual(found) <= 1e-6 and np.abs(found.rho - wanted.rho).max() < 1e-4


@pytest.mark.parametrize(("alpha", "most"), [(0.5, 38), (1.5, 120)])
def test_a_faint_background_is_kept_only_after_a_failure(alpha, most):
    """Always keeping it takes 45 steps on the first game, and never keeping it 202 on the second."""
    game = {"initial_density": "hypot(x - 0.3, y - 0.5) < 0.15", "terminal_cost": "(x - 0.7)^2"}
    found = pmfg.solve(pmfg.Problem(grid={"cells": [32, 32], "steps": 16}, hamiltonian={"alpha": alpha}, game=game))
    assert found.converged and found.iterations <= most


def test_a_bounded_control_is_warned_of_before_an_empty_end():
    keys = PLANNING | {"final_density": "x > 0.5", "controls.u": control("u^2", upper=1)["u"], "max_iterations": 1}
    with pytest.warns(pmfg.ProblemWarning, match="game.final_density: .*speed is bounded"):
        pmfg.solve(lopsided([8], **keys))


def test_a_wall_is_a_state_constraint():
    """Against a current that runs into the wall, an agent there must pay to stand still."""
    solution = solved([64], 32, None, control("u^2/2", "u - 1"), initial_density=1)
    assert solution.phi[0, 0] == pytest.approx(0.5, abs=0.01) and solution.controls["u"][0, 0] == pytest.approx(1, 0.05)
    assert abs(solved([64], 32, initial_density=1, drift=-1).phi).max() < 1e-12  # Without controls it reflects.


def test_the_least_time_to_an_exit_is_the_distance_over_the_top_speed():
    controls = control(0, lower=-2, upper=0.5)
    problem = pmfg.Problem(
        grid={"cells": [64], "steps": 16, "horizon": 4, "boundary": "wall"},
        game={"initial_density": 1, "running_cost": 1},
        exits={"left": {"where": "x < 0"}, "right": {"where": "x > 1"}},
        controls=controls,
    )
    solution = pmfg.solve(problem)
    assert solution.converged and solution.outflow["left"][-1] == pytest.approx(0.8, abs=0.02)
    beside = np.abs(solution.x - 0.8) > 1 / 64  # On the ridge itself, agents take both ways.
    np.testing.assert_allclose(
        solution.phi[0, beside], np.minimum(solution.x / 2, 2 - 2 * solution.x)[beside], atol=1e-4
    )
    assert set(solution.controls["u"][0, beside].round(6)) == {-2, 0.5}


def mixed(**keys):
    """Moving is cheap and crowding dear, so that many agents are indifferent, and take a speed between the bounds."""
    keys = {"controls.u": control("0.01*abs(u)", lower=-1, upper=1)["u"], "viscosity": 0, "tolerance": 1e-7} | keys
    return lopsided([24], running_cost="rho", terminal_cost="0", **keys)


@ORDERS
def test_indifferent_agents_mix(comm, order, tmp_path):
    solution = solve_in_pieces(mixed(order=order), tmp_path, [3, 12])
    assert solution.order == order and verdict_on(solution) == "converged" and relative_residual(solution) > 0.1
    assert (solution.rho[:] == pmfg.solve(mixed(order=order)).rho).all()
    assert ((abs(solution.controls["u"]) > 0.05) & (abs(solution.controls["u"]) < 0.95)).mean() > 0.1
    assert all(finding.passes for finding in verify(comm, tmp_path).findings)


def test_their_first_order_answer_is_kept_with_its_controls(obstacle, tmp_path):
    obstacle.append(lambda model: True)
    found = solve_in_pieces(mixed(order=2), tmp_path, [pmfg.solve(mixed(order=2)).iterations - 1])
    assert found.outcome == pmfg.Outcome.FIRST_ORDER
    np.testing.assert_allclose(found.controls["u"], pmfg.solve(mixed()).controls["u"], atol=1e-4)


def test_their_kinetic_cost_is_estimated_from_mixed_speeds_too():
    solution = pmfg.solve(mixed(steps=16))
    assert pmfg.accuracy(solution).kinetic_cost.error < 0.2 * solution.kinetic_cost


@ORDERS
@pytest.mark.parametrize("keys", [{}, PLANNING], ids=["costs", "planning"])
def test_a_large_constant_is_discounted(comm, order, keys, tmp_path):
    plain = pmfg.solve(lopsided([12], discount=2, order=order, **keys))
    cost = plain.problem.game.running_cost + " + 1e6"
    found = pmfg.solve(lopsided([12], discount=2, order=order, running_cost=cost, **keys), output=tmp_path)
    kept = np.exp(-2 * (1 - found.t)) if order == 2 else (1 + 2 / 7) ** np.arange(-7, 1)
    np.testing.assert_allclose(found.phi - plain.phi, 5e5 * (1 - kept)[:, None] + 0 * plain.phi, atol=1e-6)
    assert relative_residual(plain) < 1e-9 and all(finding.passes for finding in verify(comm, tmp_path).findings)


@pytest.mark.parametrize("name", ["drift and beta", "controls", "saving"])
def test_other_units_take_the_same_steps(name):
    problem = lopsided(**FEATURES[name], order=2, tolerance=1e-7)
    units = Rescaling.random(1, problem, decades=6)
    wanted, found = pmfg.solve(problem), pmfg.solve(units.apply(problem))
    assert found.converged and abs(found.iterations - wanted.iterations) <= 1
    np.testing.assert_allclose(found.rho / units.density, wanted.rho, atol=1e-6)


def test_each_axis_may_have_its_own_unit():
    def cars(x):
        game = {"drift": [f"{x}*y", 0], "viscosity": [0, 0.02], "terminal_cost": f"(x/{x} - 0.7)^2", "normalize": False}
        game |= {"initial_density": f"exp(-30*((x/{x} - 0.3)^2 + y^2))", "running_cost": "0.1*rho"}
        return solved([32, 24], 8, {"lower": [0, -1], "upper": [x, 1], "order": 2}, control("u^2", axis="y"), **game)

    metres, kilometres = cars(1e4), cars(1e-3)
    assert metres.iterations == kilometres.iterations
    np.testing.assert_allclose(metres.rho, kilometres.rho, atol=1e-6)


def test_controls_in_the_file(comm, tmp_path):
    keys = FEATURES["steered room"] | {"controls.flux": {"axis": "x", "velocity": "2*flux", "cost": "flux^2"}}
    solution = pmfg.solve(lopsided(**keys), output=tmp_path)
    with xarray.open_dataset(tmp_path / "solution.h5") as data:
        assert data.u.dims == data["control flux"].dims == ("t_start", "x", "y") and data.u.isnull().any()
        is_free, wind = data.u.notnull().values, solution.y - 0.5
        np.testing.assert_allclose(data.u.values[is_free], data.velocity[1].values[is_free], atol=1e-12)
        np.testing.assert_allclose(
            (2 * solution.controls["flux"] + wind)[is_free], data.velocity[0].values[is_free], atol=1e-12
        )
    assert (
        pmfg.load(tmp_path).problem == solution.problem != pmfg.read_problem(solution.problem, {"game.drift": [0, 0]})
    )
    assert pmfg.Problem(**solution.problem.model_dump()) == solution.problem


def test_a_new_number_compiles_nothing():
    from pmfg.compiled.cache import compile_seconds

    def solve(a, p):
        keys = control(f"{a}*abs(u)^{p} + u^2", f"{a}*u - {p}*x", lower=-a, upper=f"{p} + x")["u"]
        return pmfg.solve(lopsided([8], drift=f"{a}*x", viscosity=f"{a}*x/9", discount=p, **{"controls.u": keys}))

    solve(1, 2)
    before = compile_seconds()
    assert solve(0.7, 3.5).converged and compile_seconds() == before


@pytest.mark.parametrize("seed", [*range(9), 10, 12, 18, 19, 20, 1050])
def test_random_games(seed):
    assert verdict_on(pmfg.solve(random_game(seed))) == "converged"


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (control("u^2", "u^2"), "controls.u.velocity: it is not affine in u"),
        (control("u^2", "sin(u)*x"), "not affine"),
        (control("u^2", "x"), "velocity: it does not depend on u"),
        (control("u^2", "u/(x > 0.5)"), "velocity: it is not finite at x = 0.0"),
        (control("-u^2", lower=-1, upper=1), "controls.u.cost: it is not convex near u = "),
        (control("u^2*(x - 0.9*t)"), "not convex near u = .* when t = .* at x = "),
        (control("u^2*(2*rho - 1)"), "not convex .* for rho = "),
        (control("u^4 - u^2"), "not convex"),
        (control("u^2 - abs(u)"), "not convex"),
        (control("u^2 + (u > 0.3)"), "not convex"),
        (control("sqrt(abs(u))", lower=-1, upper=1), "not convex"),
        (control("1/u", "1 - u"), "not convex near u = .*lower and upper"),
        (control("-log(u)", "1 - u"), "it is not finite for u = -.*lower and upper"),
        (control("u", upper=1), "no minimum.*as u falls.*Give controls.u.lower"),
        (control("abs(u)"), "no minimum"),
        (control(0), "no minimum"),
        (control("1/u", "1 - u", lower=0) | {"boundary": "periodic"}, "no minimum.*as u rises"),
        (control("exp(-u)", "1 - u", lower=0) | {"boundary": "periodic"}, "no minimum"),
        (control("-log(u)", "-u", lower=0), "not finite for u = 0, with which an agent must stand still, at x = 0.03"),
        (control("u^2", lower="x", upper=0.5), "controls.u.lower: it is above controls.u.upper at x = 0.53"),
        (control("u^2", lower="log(x - 0.5)"), "controls.u.lower: it is not finite"),
        (control("u^2", lower="u"), "controls.u.lower: the name u cannot be used here"),
        (control("u^2", axis="y"), "controls.u.axis: the grid has no axis y"),
        (control("u^2", rate=1), "controls.u.rate: there is no such key"),
        (control("u^2") | {"v": control("v^2", "v")["u"]}, "u steers x already"),
        ({"x": control("x^2", "x")["u"]}, "controls.x: this name already has a meaning"),
        ({"my rate": control("1")["u"]}, "a formula could not name it"),
        (control("u^2") | {"hamiltonian": {"beta": 2}}, r"controls: they take the place of \[hamiltonian\]"),
        (control("u^2") | {"game": {"running_cost": "u"}}, "game.running_cost: the name u cannot be used here"),
        ({"game": {"viscosity": "x - 0.5"}}, "game.viscosity: it is negative or not finite at x = 0.03"),
        ({"game": {"viscosity": ["0.5 - t"]}}, "game.viscosity.x: it is negative or not finite when t = 0.75"),
        ({"game": {"viscosity": [-1]}}, "game.viscosity.x: it is negative"),
        ({"game": {"viscosity": "rho"}}, "game.viscosity: the name rho cannot be used here"),
        ({"game": {"viscosity": [0, 1]}}, r"game.viscosity: it has 2 formula\(s\). Give a list with one for each of x"),
        ({"game": {"drift": []}}, "game.drift: it has 0 formula"),
        ({"game": {"drift": ["log(x - 0.5)"]}}, "game.drift.x: it is not finite at x = "),
        ({"game": {"drift": [[1]]}}, "game.drift: should be a formula"),
        ({"game": {"discount": -1}}, "game.discount: should be greater than or equal to 0"),
        ({"game": {"discount": 1}, "solver": {"method": "pdhg"}}, "pdhg cannot solve a game with a discount"),
        ({"game": {"drift": 1}, "solver": {"method": "pdhg"}}, "pdhg cannot solve a game with a drift"),
        ({"game": {"viscosity": "x"}, "solver": {"method": "split"}}, "a viscosity that varies"),
        (control("u^2") | {"solver": {"method": "pdhg"}}, "pdhg cannot solve a game with controls"),
    ],
    ids=str,
)
def test_bad_dynamics(keys, words):
    tables = {name: keys[name] for name in ("hamiltonian", "solver") if name in keys}
    tables["controls"] = {name: keys[name] for name in keys if name not in ("boundary", "game", *tables)}
    grid = {"cells": [16], "steps": 4, "boundary": keys.get("boundary", "wall")}
    with pytest.raises(pmfg.InputError, match=words):
        pmfg.solve(pmfg.Problem(grid=grid, game={"initial_density": 1} | keys.get("game", {}), **tables))


@pytest.mark.parametrize("key", ["drift", "viscosity"])
def test_a_feature_between_the_nodes_is_warned_of(key):
    with pytest.warns(pmfg.ProblemWarning, match=f"game.{key}.*thinner than a cell"):
        solved([16], 2, initial_density=1, **{key: "50*(abs(x - 0.5) < 0.01)"})
