"""The errors pmfg raises. In a parallel call, every rank raises the same one."""

import difflib
from collections.abc import Iterable
from importlib.util import find_spec


class PmfgError(Exception):
    """Base of every error that pmfg raises on purpose."""


class InputError(PmfgError):
    """The problem, an argument or the installation is at fault; nothing was changed."""


class RunError(PmfgError):
    """Something failed while solving or writing."""


class ProblemWarning(UserWarning):
    """The problem can be attempted, but lies outside what the theory covers."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """The fix for a word that is not among the choices."""
    known = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(word.lower(), known, n=1)
    if close:
        return f"Did you mean {known[close[0]]}?"
    return f"Choose from: {', '.join(known.values())}."


def require_posix() -> None:
    if find_spec("fcntl") is None:
        raise InputError("pmfg needs file locks (fcntl), which this system lacks. On Windows, run it inside WSL.")
