"""Populations, aggregates, prices and stationary games in plain NumPy, from the manual, on top of `reference`."""

import re
from types import SimpleNamespace

import numpy as np
import reference_controls
from reference import Scheme, SecondOrder, rms

from pmfg.parallel.communicator import Communicator
from pmfg.parallel.layout import Layout
from pmfg.parallel.slab import Slab
from pmfg.scheme.system.system import System


def written_out(text, meanings):
    def meaning(word):
        return f"({written_out(meanings[word[0]], meanings)})" if word[0] in meanings else word[0]

    if isinstance(text, tuple):
        return tuple(written_out(each, meanings) for each in text)
    return re.sub(r"(?<![\w.])[A-Za-z_]\w*", meaning, text) if isinstance(text, str) else text


def problem_of(solution, p):
    """A population's own keys over the common ones, with every definition written out."""
    whole, name = solution.problem, (solution.populations or [None])[p]
    own = (
        whole.populations[name] if name else SimpleNamespace(parameters={}, switch={}, hamiltonian=None, controls=None)
    )
    meanings = whole.definitions | {"rho_total": "rho + others", f"rho_{name}": "rho"}

    def table(keys, over=None):
        keys = {key: value if getattr(over, key, None) is None else getattr(over, key) for key, value in keys}
        return SimpleNamespace(
            **{key: written_out(value, meanings) for key, value in keys.items() if key != "sampling"}
        )

    has_law = own.hamiltonian or own.controls
    grid = SimpleNamespace(**dict(whole.grid))
    grid.horizon = solution._header.attributes.get("time_unit", grid.horizon)
    return SimpleNamespace(
        grid=grid,
        game=table(whole.game, own),
        hamiltonian=table((own.hamiltonian or type(whole.hamiltonian)()) if has_law else whole.hamiltonian),
        controls={key: table(keys) for key, keys in ((own.controls or {}) if has_law else whole.controls).items()},
        exits=whole.exits,
        parameters=whole.parameters | own.parameters,
        data={key: values[p] if values.ndim > len(grid.cells) else values for key, values in whole.data.items()},
        _faces=whole._faces,
        switch=own.switch,
        aggregates={key: written_out(text, meanings) for key, text in whole.aggregates.items()},
    )


class Surrounded:
    """`numbers` and `densities` are what the names stand for, by step."""

    numbers, densities = {}, {}

    def values(self, **values):
        return super().values(**(self.numbers | self.densities | values))

    def face(self, axis, back):
        means = {name: (u + self.neighbour(u, axis, 1 - 2 * back)) / 2 for name, u in self.densities.items()}
        return super().face(axis, back) | (means if isinstance(self, SecondOrder) else {})

    def faces(self, rho, phi):
        law = self.problem.hamiltonian
        is_live = set(re.findall(r"\w+", f"{law.congestion} {law.speed}")) & {*self.numbers, *self.densities}
        for side, density, q, c, place in super().faces(rho, phi):
            if is_live and c is not None:
                c = self.formula(law.congestion or f"(rho + {law.epsilon})^{law.alpha}", rho=density, **place)
                c = c / self.formula(law.speed or "1", t=self.step_times, **place)
            yield side, density, q, c, place

    def controls(self, rho, phi):
        """Each is its value at rest, plus what the two sides' velocities need."""
        velocity, found = self.motion(self.slopes(phi), rho, self.congestion(rho), {})[1], {}
        for name in self.problem.controls:
            each = reference_controls.Control(self, name, rho, {})
            added = sum(velocity[each.axis, back] - each.velocity(each.rest, back) for back in (0, 1))
            found[name] = each.rest + added / each.b
        return found


class First(Surrounded, Scheme):
    pass


class Second(Surrounded, SecondOrder):
    pass


def halfway(phi):
    if len(phi) == 1:
        return phi
    rises = np.diff(phi, axis=0)
    return phi + np.array([rises[0] / 2, *(3 * rises[1:] + rises[:-1]) / 8, rises[-1] / 2])


def groups_of(solution):
    names = solution.populations
    joined = np.eye(len(names) or 1)
    for p, name in enumerate(names):
        for other in solution.problem.populations[name].switch:
            joined[p, names.index(other)] = joined[names.index(other), p] = 1
    return np.linalg.matrix_power(joined, len(joined)) > 0


def with_time(solution, field):
    """By population and time. A stationary field stands twice."""
    field = np.asarray(field)[... if solution.populations else None]
    return np.stack([field, field], axis=1) if solution.t is None else field


def first_guesses(problem):
    """The solver's own, of prices and aggregates."""
    with Communicator(is_alone=True) as comm:
        return System(problem, Slab(comm, problem.grid, Layout(1, 1))).guesses


@np.errstate(all="ignore")
def defects(solution):
    """Each equation's root-mean-square defect on the game's own scales, or for a number its largest."""
    whole, names, order, is_steady = solution.problem, solution.populations, solution.order, solution.t is None
    rho, phi = with_time(solution, solution.rho), np.where(solution.solid, 0, with_time(solution, solution.phi))
    problems = [problem_of(solution, p) for p in range(len(rho))]
    plain, together = [First(problem) for problem in problems], groups_of(solution)
    free, horizon, shape = plain[0].free, problems[0].grid.horizon, (-1, *[1] * len(whole.grid.cells))
    sources = [
        each.formula(each.problem.game.source or "0", t=each.t[:-1] + (order - 1) * each.dt / 2) for each in plain
    ]
    totals = np.array(
        [plain[0].mean((source + 0 * own[1:]).mean(axis=0)) * horizon for source, own in zip(sources, rho, strict=True)]
    )
    totals += 0 if is_steady and whole.exits else plain[0].mean(rho[:, 0])
    means = np.maximum(totals * (not is_steady or bool(whole.exits)), together @ totals / together.sum(axis=1))

    steps = solution._header.results.get("by_step", list(solution.aggregates.values()))
    at_end = {name: np.reshape(values, shape) for name, values in zip(solution.aggregates, steps, strict=True)}
    moved, of_state = set(solution.controls) | set(whole.prices), set()
    for _ in whole.aggregates:
        of_state = {name for name, text in problems[0].aggregates.items() if not moved & set(re.findall(r"\w+", text))}
        moved |= set(whole.aggregates) - of_state
    during = dict(at_end)
    for name in of_state if order == 2 and not is_steady else ():
        series = np.reshape(solution.aggregates[name], shape)
        during[name] = np.array([*(series[:-2] + series[1:-1]) / 2, series[-1]])

    # The scheme's scales are those of a population by itself, with prices in the middle of their bounds.
    alone = {f"rho_{name}": mean for name, mean in zip(names, means, strict=False)} | {"others": 0.0}
    guesses = {name: values.mean() for name, values in during.items()} | alone
    guesses |= {
        name: (float(keys.lower) + float(keys.upper)) / 2
        for name, keys in whole.prices.items()
        if keys.lower and keys.upper
    }
    if order == 2 and not all(keys.lower and keys.upper for keys in whole.prices.values()):
        guesses |= first_guesses(whole)  # They set the limiter's scale, which is part of the equations.
    schemes, units = [], []
    for problem, mean in zip(problems, means, strict=True):
        problem.parameters |= guesses
        schemes.append(scheme := Second(problem, mean) if order == 2 else First(problem))
        crossing = (scheme.scales(mean)[0] * scheme.length / horizon) ** (1 / (problem.hamiltonian.beta - 1))
        units.append(scheme.length * crossing / 16 or np.ptp(phi))
    moving = np.array([scheme.middle(own) for scheme, own in zip(schemes, rho, strict=True)])

    def others(p, fields):
        return {f"rho_{name}": fields[q] for q, name in enumerate(names)} | {"others": fields.sum(axis=0) - fields[p]}

    losses, worth = np.zeros_like(moving), [halfway(own[:-1]) if order == 2 else own[:-1] for own in phi]
    gains = np.zeros_like(moving)
    for p, scheme in enumerate(schemes):
        scheme.numbers, scheme.densities = during, others(p, moving)
        for other, text in scheme.problem.switch.items():
            rate, q = scheme.formula(text, t=scheme.step_times), names.index(other)
            gains[p] += rate * (worth[p] - worth[q])
            losses[p] += rate * moving[p]
            losses[q] -= rate * moving[p]

    found = {"sign": -min(rho.min(), 0)}
    constants = np.nan_to_num(np.zeros(len(rho)) + np.array(solution.ergodic_constant, float))
    integrals, volume = {name: np.zeros((2, moving.shape[1])) for name in whole.aggregates}, plain[0].volume
    for p, scheme in enumerate(schemes):
        game, (h, w) = scheme.problem.game, scheme.hamiltonian(moving[p], phi[p, :-1])
        cost = scheme.formula(game.running_cost, t=scheme.step_times, rho=moving[p]) + scheme.convolution(
            game.running_kernel, moving[p]
        )
        pressure = 0 if solution.pressure is None else with_time(solution, solution.pressure)[p, -len(h) :]
        hjb = scheme.a_adjoint(phi[p]) + h + gains[p] + constants[p] - cost - pressure
        stiffness = (not is_steady) / scheme.dt + scheme.stiffness() + scheme.rate_of_leaving(moving[p], w)
        rate = np.maximum(units[p] / horizon, 1e-7 * (np.abs(h) + stiffness * np.abs(phi[p, :-1])))
        found[f"hjb {p}"] = rms((hjb / rate)[:, free])
        found[f"continuity {p}"] = (
            rms((scheme.continuity(rho[p], w) + scheme.as_mass(losses[p]))[:, free]) * horizon / means[p]
        )
        if game.max_density:
            room = scheme.formula(game.max_density, t=scheme.t[1:]) - rho[p, 1:]
            found[f"cap {p}"] = rms(np.minimum(pressure / rate, room / means[p])[:, free])
        if game.final_density:
            final = scheme.formula(game.final_density) + 0 * h[0]
            found[f"end {p}"] = rms((rho[p, -1] / means[p] - final / scheme.mean(final))[free])
        elif not is_steady:
            end = scheme.formula(game.terminal_cost, rho=moving[p]) + 0 * h
            end = (end + scheme.convolution(game.terminal_kernel, moving[p]))[-1]
            found[f"end {p}"] = rms((phi[p, -1] - end)[free]) / units[p]
        elif not whole.exits:
            due = [1 / len(names) if keys.mass is None else keys.mass for keys in whole.populations.values()] or [1]
            found[f"mass {p}"] = abs((rho[together[p], 0] * volume).sum() / (together[p] @ due) - 1)
            found[f"mean {p}"] = (not game.discount) * abs(scheme.mean(phi[together[p], 0]).mean()) / units[p]
        controls = dict.fromkeys(solution.controls, 0.0) | scheme.controls(moving[p], phi[p, :-1])
        for name, text in scheme.problem.aggregates.items():
            given = {"t": scheme.step_times, "rho": moving[p]} | controls
            given = (
                {"t": scheme.t[1:], "rho": rho[p, 1:]} | at_end | others(p, rho[:, 1:]) if name in of_state else given
            )
            is_own = re.search(r"\brho\b", written_out(whole.aggregates[name], whole.definitions))
            values = (scheme.formula(text, **given) + 0 * h)[:, free] * volume[free] * bool(is_own or p == 0)
            integrals[name] += values.sum(axis=1), np.abs(values).sum(axis=1)

    sizes = {name: max(magnitudes.mean(), 1e-300) for name, (_, magnitudes) in integrals.items()}
    sizes |= {name: np.abs(at_end[name]).mean() for name in whole.prices}
    for name, (values, _) in integrals.items():
        found[name] = np.abs(values - at_end[name].ravel()).max() / sizes[name]
    for name, keys in whole.prices.items():
        text = written_out(keys.clears, whole.definitions)
        used = set(re.findall(r"\w+", text)) & set(sizes)
        given = {"t": plain[0].t[1:]} | at_end if used <= of_state else {"t": schemes[0].step_times} | during
        excess = schemes[0].formula(text, **given)
        size = sum(
            np.abs(schemes[0].formula(text, **given | {each: given[each] + 1e-6 * sizes[each]}) - excess).mean()
            for each in used
        )
        found[name] = np.abs(excess).max() / (1e6 * size)
    return found


def residual(solution):
    return float(np.max(list(defects(solution).values())))
