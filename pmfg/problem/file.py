"""Problem files: reading with overrides, the built-in examples, and writing back as TOML."""

import math
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from pmfg.errors import InputError, suggest
from pmfg.problem.data import Map, fingerprint
from pmfg.problem.model import OPTIONAL, Problem, map_of
from pmfg.readers.orientation import AXES
from pmfg.readers.text import read_text
from pmfg.values import expect


def examples() -> dict[str, Path]:
    """The built-in problems by name."""
    return {path.stem: path for path in sorted((Path(__file__).parent.parent / "examples").glob("*.toml"))}


def read_problem(source: Problem | str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Problem:
    """The problem in a TOML file, a built-in example or another Problem, with dotted keys replaced by `overrides`."""
    expect("source", source, Problem | str | os.PathLike, "a file's path, an example's name or a pmfg.Problem")
    expect("overrides", overrides, Mapping | None, 'a dict, such as {"game.viscosity": 0.02}')
    if isinstance(source, Problem) and not overrides:
        return source
    tables = _tables_of(source) if isinstance(source, Problem) else _read_tables(source)
    for key, value in (overrides or {}).items():
        if key == "grid.horizon" and isinstance(value, float) and value == math.inf:
            _assign(tables, "grid.steps", (overrides or {}).get("grid.steps"))
        expect("overrides", key, str, 'its keys as text, such as "game.viscosity"')
        _assign(tables, key, value)
    return Problem(**tables)


def _tables_of(problem: Problem) -> dict[str, Any]:
    tables = problem.model_dump(exclude={"data"}, exclude_none=True)
    if not problem.hamiltonian.model_fields_set:  # so that controls may be added
        tables.pop("hamiltonian", None)
    if "order" not in problem.grid.model_fields_set:  # so that solver.error may choose it
        del tables["grid"]["order"]
    for key in ("lower", "upper", "boundary"):
        if len(set(tables["grid"][key])) == 1:  # so that grid.cells may change the dimension
            tables["grid"][key] = tables["grid"][key][0]
    uneven = {name: map_of(problem, name) for name in problem._faces}
    return tables | {"data": problem.data | uneven | problem._functions | problem._origins}


def _read_tables(source: str | os.PathLike[str]) -> dict[str, Any]:
    path = Path(source)
    if str(source) in examples() and not os.path.isfile(path):
        path = examples()[str(source)]
    elif not os.path.exists(path):
        fix = suggest(str(source), examples()) if str(source) == path.stem else "Check the path."
        raise InputError(f"{source}: there is no such problem file or built-in example. {fix}")
    try:
        tables = tomllib.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path}: not valid TOML: {error}. Correct that line; formulas and words need plain double quotes."
        ) from None
    if isinstance(tables.get("data"), dict):
        tables["data"] = {name: _beside(path, entry) for name, entry in tables["data"].items()}
    return tables


def parse_override(setting: str) -> tuple[str, Any]:
    """KEY=VALUE, where the value is TOML or else plain text, such as a formula."""
    key, equals, text = setting.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {setting}: write it as KEY=VALUE, such as --set game.viscosity=0.02.")
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
    except (ValueError, RecursionError):
        try:
            value = float(text)
        except ValueError:
            value = text.strip()
    return key.strip(), value


def to_toml(problem: Problem) -> str:
    """The problem with every default filled in. Data appear as digests; files keep the arrays beside it."""
    tables = problem.model_dump(exclude={"data"}, exclude_none=True)
    tables = {name: table for name, table in tables.items() if table or name not in OPTIONAL}
    if problem.data:
        tables["data"] = {name: {"sha256": fingerprint(values)} for name, values in problem.data.items()}
    for name, faces in problem._faces.items():
        tables["data"][name]["faces"] = {problem.grid.axes[axis]: shares for axis, shares in faces.items()}
    return tomli_w.dumps(tables)


def from_toml(text: str, data: Mapping[str, Any]) -> Problem:
    """The inverse of `to_toml`, given the arrays."""
    tables = tomllib.loads(text)
    axes, maps = tables["grid"].get("names", AXES), dict(data)
    for name, keys in tables.get("data", {}).items():
        if "faces" in keys:
            maps[name] = Map(data[name], {axes.index(axis): shares for axis, shares in keys["faces"].items()})
    tables["data"] = maps
    return Problem(**tables)


def _beside(problem_file: Path, entry: Any) -> Any:
    if isinstance(entry, str):
        return problem_file.parent / os.path.expanduser(entry)
    if isinstance(entry, dict) and "file" in entry:
        return entry | {"file": _beside(problem_file, entry["file"])}
    return entry


def _assign(tables: dict[str, Any], key: str, value: Any) -> None:
    *parents, last = key.split(".")
    for parent in parents:
        tables = tables.setdefault(parent, {})
        if not isinstance(tables, dict):
            raise InputError(f"{key}: {parent} is a value, not a table. Set the whole of {parent} instead.")
    tables[last] = value
