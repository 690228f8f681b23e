"""A new law and a new term need nothing from the rest of pmfg."""

import re
from typing import NamedTuple

import numpy as np
import pytest
from cases import lopsided, solve_in_pieces
from commands import ROOT
from reference import Scheme, rms

import pmfg
from pmfg.analysis.verification import verify
from pmfg.compiled.elementary import positive
from pmfg.compiled.records import compiled_methods
from pmfg.compiled.rows import fill, side
from pmfg.scheme.laws.power import PowerLaw

WIND = 0.7


@compiled_methods
class WindKernel(NamedTuple):
    """H = |q|^2 / 2, with a wind that blows everyone forward along x."""

    wind: float

    def compute_motion(self, span, cells, out):
        fill(span.n, out.hamiltonian, 0.0)
        fill(span.n, out.weight, 1.0)
        for j in range(cells.sides):
            slope, speed, wind = side(cells.slopes, j), side(out.speeds, j), self.wind if j == 0 else 0.0
            for i in range(span.n):
                speed[i] = positive(slope[i]) + wind
                out.hamiltonian[i] += positive(slope[i]) ** 2 / 2 + wind * slope[i]

    def compute_response(self, span, cells, earlier, out):
        fill(span.n, out.hamiltonian, 0.0)
        fill(span.n, out.cross, 0.0)
        for j in range(cells.sides):
            slope, carry, stiffness = side(cells.slopes, j), side(out.carry, j), side(out.stiffness, j)
            for i in range(span.n):
                carry[i] = positive(slope[i]) + (self.wind if j == 0 else 0.0)
                stiffness[i] = cells.rho[i] * (slope[i] > 0)


class Wind(PowerLaw):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.name = "a wind"

    def kernel(self):
        return WindKernel(WIND)

    def regularisations(self, slope, units):
        return []


def test_another_law_goes_straight_to_newton(comm, monkeypatch, tmp_path):
    monkeypatch.setattr("pmfg.scheme.laws.law_of", lambda _: Wind)
    problem = lopsided([30, 8], alpha=0, viscosity=0.01)
    solution, scheme = solve_in_pieces(problem, tmp_path, [2]), Scheme(problem)
    assert (
        solution.converged
        and solution._phases.all()
        and all(finding.passes for finding in verify(comm, tmp_path).findings)
    )
    rho, phi = solution.rho[:], solution.phi[:]
    defects, (h, w) = scheme.defects(rho, phi), scheme.hamiltonian(rho[1:], phi[:-1])
    blown = np.zeros_like(w)
    blown[0, 0] = WIND * rho[1:]
    assert rms(defects["hjb"] - WIND * scheme.gradient(phi[:-1])[0, 0]) < 1e-9
    assert rms(defects["continuity"] + scheme.divergence(blown)) < 1e-9
    np.testing.assert_allclose(solution.flux, (w + blown).reshape(solution.flux.shape), atol=1e-12)
    assert solution.kinetic_cost == pytest.approx((rho[1:] * h).mean(), rel=1e-10)
    with pytest.raises(pmfg.InputError, match=r'solver.method: pdhg cannot solve a game with a wind: .*Use "auto"'):
        pmfg.solve(lopsided(alpha=0, method="pdhg"))


def test_the_manuals_term_works(comm, monkeypatch, tmp_path):
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/architecture.md").read_text(), re.DOTALL)
    exec(code.replace("game.toll", "game.running_kernel"), names := {})  # It borrows a key that exists.
    monkeypatch.setattr("pmfg.scheme.terms.TERMS", (names["Toll"],))
    solution = solve_in_pieces(lopsided(running_kernel="1 + cos(2*pi*x)"), tmp_path, [2])
    assert solution.converged and all(finding.passes for finding in verify(comm, tmp_path).findings)
    scheme, rho = Scheme(lopsided()), solution.rho[:]
    rate = scheme.formula("1 + cos(2*pi*x)")
    toll = rate * (rate * rho[1:]).mean(axis=(1, 2), keepdims=True)
    assert rms(scheme.defects(rho, solution.phi[:])["hjb"] - toll) < 1e-9
