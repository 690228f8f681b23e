"""Solve each built-in example on two ranks, and write the gallery: its page and its pictures."""

import io
import itertools
import shutil
import sys

from commands import ROOT, command, run
from PIL import Image

import pmfg
from benchmarks.tools import RESULTS, timed_run
from pmfg.plotting.album import figure_of
from pmfg.problem.file import examples

GROUPS = {
    "Crowds": ["hall", "evacuation", "bottleneck", "counterflow", "aversion", "swarm"],
    "Economies": ["huggett", "aiyagari", "aiyagari-transition", "trading"],
    "Control": ["traffic", "parking", "docking"],
    "Transport": ["transport", "pictures", "maze"],
    "The paper's experiments": ["paper", "paper-viscosity", "paper-congestion"],
}
PICTURES = {  # the fields and the options, unless the density at some times will do
    "hall": (["rho", "phi"], {"times": [0, 1 / 3, 2 / 3, 1]}),
    "evacuation": ("rho", {"times": [0, 8, 24]}),
    "bottleneck": (["rho", "pressure"], {"times": [0, 0.25, 0.5, 1]}),
    "counterflow": ("rho", {"times": [0.2, 0.5, 0.8]}),
    "swarm": (["rho", "rho"], {"plane": ["xy", "xz"], "times": [0, 1 / 3, 2 / 3, 1]}),
    "huggett": (["rho", "c"], {}),
    "docking": (["rho", "rho"], {"plane": ["x,y", "u,v"], "times": [0, 1.25, 2.5]}),
    "aiyagari": (["rho", "c"], {}),
    "aiyagari-transition": (["r", "capital", "consumption"], {}),
    "trading": (["rho", "rate"], {"times": "all"}),
    "traffic": (["rho", "speed"], {"times": "all"}),
    "parking": (["rho", "throttle"], {"times": [0, 1, 2, 3]}),
    "transport": (["rho", "phi"], {}),
    "pictures": ("rho", {"arrows": False, "cmap": "gray"}),
    "maze": ("rho", {"arrows": False}),
}
INTRODUCTION = """# Gallery

`pmfg run NAME` solves an example, and `pmfg init NAME` writes it out to edit. Each time is that of the whole
process on two ranks, with a warm cache, on [the machine of the performance page](performance.md).
`make gallery` writes this page."""
WIDTH = 1300  # pixels


def save_picture(name, solution):
    field, options = PICTURES.get(name, ("rho", {}))
    figure = figure_of(solution, field, **options)
    figure.savefig(drawn := io.BytesIO(), dpi=min(WIDTH / figure.get_figwidth(), 130), bbox_inches="tight")
    picture = Image.open(drawn).convert("RGB").quantize(dither=Image.Dither.NONE)
    picture.save(ROOT / f"docs/images/gallery/{name}.png", optimize=True)


def entry(name):
    if (compiled := run(command("compile", name))).returncode:
        sys.exit(compiled.stderr)
    timing = timed_run(None, None, ranks=2, problem=name, keep=RESULTS / "example")
    if not timing.converged:
        sys.exit(f"{name} did not converge")
    with pmfg.load(RESULTS / "example") as solution:
        save_picture(name, solution)
    shutil.rmtree(RESULTS / "example")
    print(f"{name}: {timing.process:.1f} s", flush=True)
    lines = [line.removeprefix("# ") for line in itertools.takewhile(bool, examples()[name].read_text().splitlines())]
    size = f"[{name}.toml](../pmfg/examples/{name}.toml): {solution.problem.grid}, {timing.process:.0f} s."
    return f"### {name}\n\n![{lines[0]}](images/gallery/{name}.png)\n\n" + "\n".join(lines) + f"\n\n{size}"


def main():
    parts = [part for title, names in GROUPS.items() for part in (f"## {title}", *map(entry, names))]
    (ROOT / "docs/gallery.md").write_text("\n\n".join([INTRODUCTION, *parts]) + "\n")
