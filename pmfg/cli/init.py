"""Write a built-in problem, with its comments and data, as a file to edit."""

import argparse
import shlex
import tomllib
from pathlib import Path

from pmfg.errors import InputError, suggest

_SOLVER = """
# [solver]                # optional; these are the defaults
# method = "auto"
# tolerance = 1e-6
# max_iterations = 10000
"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="one of those that pmfg examples lists")
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help="default: NAME.toml")


def execute(options: argparse.Namespace) -> int:
    from pmfg.problem.file import examples

    if (source := examples().get(options.name)) is None:
        raise InputError(f"{options.name}: there is no such example. {suggest(options.name, examples())}")
    target, text = options.output or Path(source.name), source.read_text()
    entries = tomllib.loads(text).get("data", {}).values()
    names = [entry["file"] if isinstance(entry, dict) else entry for entry in entries]
    files = {target.parent / name: source.with_name(name).read_bytes() for name in names}
    try:
        files = {path: data for path, data in files.items() if not (path.is_file() and path.read_bytes() == data)}
        files[target] = (text + _SOLVER).encode()
        if taken := [path for path in files if path.exists()]:
            raise InputError(f"{taken[0]}: it exists already. Move it away, or name another place with -o.")
        target.parent.mkdir(parents=True, exist_ok=True)
        for path, data in files.items():
            path.write_bytes(data)
    except OSError as error:
        raise InputError(f"{target}: it cannot be written ({error.strerror}). Name another place with -o.") from None
    print(f"Wrote {target}. Edit it, then: pmfg run {shlex.quote(str(target))}")
    return 0
