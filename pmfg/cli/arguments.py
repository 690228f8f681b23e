"""Arguments that several verbs take."""

import argparse
import contextlib
import re
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pmfg.parallel.communicator import Communicator
    from pmfg.problem.model import Problem

DEFAULT_EXAMPLE = "paper"


def add_problem(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "problem", nargs="?", default=DEFAULT_EXAMPLE, metavar="PROBLEM",
        help="a TOML file or a built-in example (default: %(default)s)",
    )  # fmt: skip
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="override a key, such as grid.cells=[256,256]"
    )


def add_directory(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("directory", type=Path, metavar="DIR", help="a run's output directory")


def problem_from(options: argparse.Namespace, comm: "Communicator", more: dict[str, float] | None = None) -> "Problem":
    from pmfg.parallel.maps import share_problem
    from pmfg.problem.file import parse_override, read_problem

    return share_problem(
        comm, lambda: read_problem(options.problem, dict(map(parse_override, options.set)) | (more or {}))
    )


def duration(text: str) -> float:
    """Seconds, from 0.5s, 10m, 2h, 1d, 48:00:00 or 2-00:00:00. A bare number could be seconds or minutes."""
    if match := re.fullmatch(r"([0-9]+\.?[0-9]*|\.[0-9]+)([smhd])", text):
        return float(match[1]) * {"s": 1, "m": 60, "h": 3600, "d": 86400}[match[2]]
    if match := re.fullmatch(r"(?:([0-9]+)-)?([0-9]+):([0-5]?[0-9]):([0-5]?[0-9])", text):
        return sum(float(part or 0) * unit for part, unit in zip(match.groups(), (86400, 3600, 60, 1), strict=True))
    if text == "0":
        return 0.0
    raise argparse.ArgumentTypeError(f"{text!r} is not a duration; write 0.5s, 10m, 2h, 48:00:00 or 2-00:00:00")


def fraction(text: str) -> float:
    """From 0.01 or 1%."""
    with contextlib.suppress(ValueError):
        if 0 < (value := float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)) < 1:
            return value
    raise argparse.ArgumentTypeError(f"{text!r} is not a share between 0 and 1; write 0.01 or 1%")


def count(text: str) -> int:
    if not re.fullmatch(r"[0-9]+", text) or int(text) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)
