"""The functions that a formula may call."""

from collections.abc import Callable
from typing import Any

import numpy as np


def _special(name: str) -> Callable[..., Any]:
    def call(x: np.ndarray) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(x)

    return call


def _where(condition: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(condition), np.nan, np.where(condition, a, b))


_UNARY = (
    "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh",
    "exp", "log", "log10", "log2", "sqrt", "abs", "sign", "floor", "ceil",
)  # fmt: skip

# Each function's number of arguments, and its NumPy form.
FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {name: (1, getattr(np, name)) for name in _UNARY} | {
    "erf": (1, _special("erf")),
    "erfc": (1, _special("erfc")),
    "atan2": (2, np.atan2),
    "hypot": (2, np.hypot),
    "mod": (2, np.mod),
    "min": (2, np.minimum),
    "max": (2, np.maximum),
    "where": (3, _where),
}
SYNONYMS = {"ln": "log"} | {f"arc{name[1:]}": name for name in FUNCTIONS if name[1:4] in ("sin", "cos", "tan")}
VARIADIC = ("min", "max", "hypot")  # these take two arguments or more


def hint(word: str) -> str:
    """The fix for an unknown function.

    A name one letter away is usually another function (sinc, log1p, cot), and following such a hint
    would change the game. So only a slip of case, a doubled letter or a swap counts as a misspelling.
    """

    def signature(name: str) -> tuple[set[str], list[str]]:
        return set(name.lower()), [character for character in name if character.isdigit()]

    for name in (*FUNCTIONS, *SYNONYMS):
        if signature(name) == signature(word) and len(name) <= len(word) <= len(name) + 1:
            return f"Did you mean {name}?"
    return f"Write it with these: {', '.join(FUNCTIONS)}."
