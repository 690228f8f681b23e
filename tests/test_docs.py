"""The manual's code blocks run, and its links and its list of keys are true."""

import re
import sys

import nbformat
import numpy as np
import pytest
from commands import ENVIRONMENT, ROOT, run
from nbclient import NotebookClient
from PIL import Image

import pmfg

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r'^```(sh|python|toml)(?: title="(.+?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)


def check_output(code, result):
    """Each command says that it succeeded, and none shows a failure, a warning or a figure that is not a number."""
    for verb, words in (
        ("run", "\nConverged after"),
        ("verify", "\nVerified"),
        ("accuracy", "\nEstimated from other grids"),
        ("check", "\nMemory "),
        ("plot", "snapshots.png"),
    ):
        assert result.stdout.count(words) == len(re.findall(rf"pmfg {verb}\b", code)), result.stdout
    assert not re.search(r"\b(nan|inf|FAILED|[Ww]arning|Not converged)\b", result.stdout + result.stderr), result


@pytest.mark.filterwarnings("error::pmfg.ProblemWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name)
def test_code_blocks_run(page, tmp_path):
    Image.fromarray(np.tri(9, dtype=np.uint8) * 200).save(tmp_path / "crowd.png")
    (tmp_path / "toll.csv").write_text("0,5;1\n2;0\n")
    program = ""
    for language, title, code in BLOCK.findall(page.read_text()):
        if language == "toml":
            (path := tmp_path / (title or "block.toml")).write_text(code)
            assert pmfg.solve(path).converged
        elif language == "sh":
            result = run(["bash", "-ec", code], cwd=tmp_path)
            assert result.returncode == 0, code + result.stderr
            check_output(code, result)
        else:
            program += code
    result = run([sys.executable, "-c", program], {"MPLBACKEND": "agg"}, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    check_output(program, result)
    for comment in re.findall(r"# prints: (.*)", program):
        assert comment in result.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)(?:#([^)]*))?\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_notebook_runs_and_shows_its_results(tmp_path):
    notebook = nbformat.read(ROOT / "docs/tour.ipynb", as_version=4)
    NotebookClient(notebook, timeout=240).execute(cwd=tmp_path, env=ENVIRONMENT)
    shown = [kind for cell in notebook.cells for output in cell.get("outputs", ()) for kind in output.get("data", ())]
    assert shown.count("image/png") == 4 and shown.count("text/html") == 4


def test_every_key_and_public_name_is_documented():
    keys = [
        key
        for section in (
            pmfg.Grid,
            pmfg.Hamiltonian,
            pmfg.Game,
            pmfg.Exit,
            pmfg.Control,
            pmfg.Population,
            pmfg.Price,
            pmfg.Solver,
        )
        for key in section.model_fields
    ]
    assert [key for key in keys if f"`{key}`" not in (ROOT / "docs/problem.md").read_text()] == []
    assert [name for name in pmfg.__all__ if f"`{name}" not in (ROOT / "docs/python.md").read_text()] == []
    assert all(getattr(pmfg, name) for name in pmfg.__all__)
