"""Problem files: reading with overrides, the built-in examples, and writing back as TOML."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from pmfg.errors import InputError, suggest
from pmfg.problem.model import Problem, fingerprint
from pmfg.readers.text import read_text


def examples() -> dict[str, Path]:
    """The built-in problems by name."""
    return {path.stem: path for path in sorted((Path(__file__).parent.parent / "examples").glob("*.toml"))}


def read_problem(source: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Problem:
    """The problem in a TOML file or a built-in example, with dotted keys replaced by `overrides`."""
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
    for key, value in (overrides or {}).items():
        _assign(tables, key, value)
    return Problem(**tables)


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
    tables = problem.model_dump(mode="json", exclude={"data"}, exclude_none=True)
    if problem.data:
        tables["data"] = {name: {"sha256": fingerprint(values)} for name, values in problem.data.items()}
    return tomli_w.dumps(tables)


def from_toml(text: str, data: Mapping[str, np.ndarray]) -> Problem:
    """The inverse of `to_toml`, given the arrays."""
    return Problem(**(tomllib.loads(text) | {"data": dict(data)}))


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
