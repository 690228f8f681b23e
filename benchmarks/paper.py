"""The paper's iteration table, by its own stopping rule (the continuity residual alone), and its three figures."""

import numpy as np
from cases import paper
from matplotlib.figure import Figure

import pmfg
from benchmarks.tools import RESULTS, table

PUBLISHED = {(20, 16): (107, 137, 196), (32, 20): (117, 147, 197), (40, 32): (117, 157, 197)}
PUBLISHED_PLAIN = (59723, 110093)
LEVELS = (1e-3, 1e-4, 1e-5)


def counts(grid, method, published):
    levels = LEVELS[: len(published)]
    keys = {"method": method, "tolerance": levels[-1], "max_iterations": 10**6, "sampling": "average"}
    continuity = pmfg.solve(paper(cells=[grid[0]] * 2, steps=grid[1], **keys)).residuals[:, 0]
    ours = [np.flatnonzero(continuity <= level)[0] + 1 for level in levels]
    cells = [f"{a} ({b})" if b else a for a, b in zip(ours, published, strict=True)]
    return [f"{grid[0]}²x{grid[1]}", method, *cells, *[""] * (len(LEVELS) - len(levels))]


def draw(name, rows):
    """Each row is a list of (title, density). Diffusion flattens some, so each panel has a scale of its own."""
    figure = Figure(figsize=(2.6 * len(rows[0]), 2.3 * len(rows)), layout="compressed")
    panels = figure.subplots(len(rows), len(rows[0]), squeeze=False, sharex=True, sharey=True)
    for panel, (title, rho) in zip(panels.ravel(), [picture for row in rows for picture in row], strict=True):
        nodes = np.arange(len(rho)) / len(rho)
        figure.colorbar(panel.pcolormesh(nodes, nodes, rho.T, cmap="magma"))
        panel.set(title=title, aspect="equal", xticks=[0, 0.5], yticks=[0, 0.5])
    figure.savefig(RESULTS / name, dpi=80, bbox_inches="tight")
    print(f"Wrote {RESULTS / name}")


def compare(name, example, key, symbol, values):
    solutions = [pmfg.solve(pmfg.read_problem(example, {key: value})) for value in values]
    assert all(solution.converged for solution in solutions)
    draw(
        name,
        [
            [(f"${symbol}$ = {v}, $t$ = {s.t[k]:g}", s.rho[k]) for v, s in zip(values, solutions, strict=True)]
            for k in (16, 32)
        ],
    )


def main():
    rows = [counts(grid, "pdhg", published) for grid, published in PUBLISHED.items()]
    rows += [counts((20, 16), "pdhg-plain", PUBLISHED_PLAIN)]
    rows += [counts(grid, method, (None,) * 3) for method in ("split", "auto") for grid in [*PUBLISHED, (160, 64)]]
    table(["Grid", "Method", *[f"To {level:.0e} (the paper)" for level in LEVELS]], rows)
    solution = pmfg.solve("paper")
    draw("paper-evolution.png", [[(f"$t$ = {solution.t[k]:g}", solution.rho[k]) for k in range(0, 33, 8)]])
    compare("paper-viscosity.png", "paper-viscosity", "game.viscosity", r"\nu", (0, 0.02, 0.1))
    compare("paper-congestion.png", "paper-congestion", "hamiltonian.epsilon", r"\epsilon", (0, 0.02, 0.1, 1, 5))
