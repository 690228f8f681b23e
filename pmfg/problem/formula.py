"""The formula language: text is checked against a fixed grammar and becomes a tree."""

import ast
import math
import re
from collections.abc import Callable, Collection, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from pmfg.errors import InputError, suggest

MAX_LENGTH = 10_000
MAX_DEPTH = 150


class Node(NamedTuple):
    """An operation on its arguments; a leaf is a "number" or a "name" and has a value."""

    operation: str
    arguments: tuple["Node", ...] = ()
    value: Any = None


FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    "sin": (1, np.sin),
    "cos": (1, np.cos),
    "tan": (1, np.tan),
    "tanh": (1, np.tanh),
    "exp": (1, np.exp),
    "log": (1, np.log),
    "sqrt": (1, np.sqrt),
    "abs": (1, np.abs),
    "min": (2, np.minimum),
    "max": (2, np.maximum),
    "where": (3, lambda condition, a, b: np.where(np.isnan(condition), np.nan, np.where(condition, a, b))),
}
_OPERATORS: dict[type[ast.AST], str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
    ast.USub: "negative",
    ast.UAdd: "positive",
}
_COMPARISONS: dict[type[ast.AST], str] = {
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
}
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[A-Za-z_][A-Za-z0-9_]*)"
    r"|(?P<sign>\*\*|[<>=!]=|[-+*/^(),<>])"
    r"|(?P<other>\S)"
)
_LOOKALIKES = {"\u2212": "-", "\u2013": "-", "\u00d7": "*", "\u00b7": "*", "π": "pi", "ρ": "rho", "²": "^2", "=": "=="}
_GRAMMAR = "Use numbers, names, + - * / ^, comparisons and functions; write every product with *, as in 2*x"


def parse(text: str, key: str, names: Collection[str]) -> Node:
    """The tree of a formula that may use `names`. Faults are reported under `key`."""
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"{key}: the formula has {len(text)} characters and the limit is {MAX_LENGTH}. "
            "Shorten it, or supply the values under [data]."
        )
    try:
        return _convert(ast.parse(normalise(text), mode="eval").body, names, 0)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    except (RecursionError, MemoryError):
        pass
    except SyntaxError as error:
        if "too many nested" not in error.msg:
            raise InputError(f"{key}: {_diagnose(text)}") from None
    raise InputError(
        f"{key}: the formula is nested more than {MAX_DEPTH} deep. "
        "Simplify it, group a long sum in parentheses, or supply the values under [data]."
    )


def normalise(text: str) -> str:
    """The formula in one spelling. Names gain a prefix, so that none is a Python keyword."""
    words = []
    for token in _TOKEN.finditer(text):
        word = token.group()
        if token.lastgroup == "other":
            fix = f"Write {_LOOKALIKES[word]} instead" if word in _LOOKALIKES else _GRAMMAR
            raise InputError(f"the character {word!r} at position {token.start() + 1} is not allowed. {fix}.")
        if token.lastgroup == "number":
            if not math.isfinite(float(word)):
                raise InputError(f"the number {word[:30]} is not finite. Use one below 1e308.")
            word = repr(float(word))
        words.append("_" + word if token.lastgroup == "name" else word.replace("^", "**"))
    return " ".join(words)


def _diagnose(text: str) -> str:
    if not text.strip():
        return 'the formula is empty. Write "0" for zero.'
    shown = repr(text if len(text) <= 80 else text[:77] + "...")
    if text.count("(") != text.count(")"):
        return f"the parentheses of {shown} do not match. Add the missing one."
    return f"{shown} is not a well-formed formula. {_GRAMMAR}."


def _convert(node: ast.AST, names: Collection[str], depth: int) -> Node:
    if depth > MAX_DEPTH:
        raise RecursionError

    def apply(operation: str, *arguments: ast.AST) -> Node:
        return Node(operation, tuple([_convert(argument, names, depth + 1) for argument in arguments]))

    match node:
        case ast.Constant(value=float(value)):
            return Node("number", value=value)
        case ast.Name(id="_pi"):
            return Node("number", value=math.pi)
        case ast.Name(id=name) if name[1:] in names:
            return Node("name", value=name[1:])
        case ast.Name(id=name):
            allowed = [*names, "pi"]
            fix = suggest(name[1:], allowed)
            raise InputError(f"the name {name[1:]} cannot be used here. {fix} Named numbers go under [parameters].")
        case ast.UnaryOp(op=op, operand=operand):
            return apply(_OPERATORS[type(op)], operand)
        case ast.BinOp(left=left, op=op, right=right):
            return apply(_OPERATORS[type(op)], left, right)
        case ast.Compare(left=left, ops=ops, comparators=rights):
            if depth + len(ops) > MAX_DEPTH:
                raise RecursionError
            links = [
                apply(_COMPARISONS[type(op)], a, b) for op, a, b in zip(ops, [left, *rights], rights, strict=False)
            ]
            return reduce(lambda a, b: Node("multiply", (a, b)), links)
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            function = name[1:]
            if function not in FUNCTIONS:
                raise InputError(f"there is no function {function}. {suggest(function, FUNCTIONS)}")
            count = FUNCTIONS[function][0]
            if len(arguments) != count:
                raise InputError(f"{function} takes {count} argument(s), not {len(arguments)}. Check the commas.")
            return apply(function, *arguments)
        case ast.Tuple():
            raise InputError("a comma or () stands outside a function call. Write decimals with a point, as in 0.5.")
    raise SyntaxError("not in the grammar")


def names_in(node: Node) -> set[str]:
    """The names that a formula uses."""
    if node.operation == "name":
        return {node.value}
    return set().union(*[names_in(argument) for argument in node.arguments])


def evaluate(node: Node, values: Mapping[str, Any]) -> np.ndarray:
    """The formula's value by NumPy broadcasting. Callers check it for NaN and infinity."""
    if node.operation == "number":
        return np.asarray(node.value)
    if node.operation == "name":
        return np.asarray(values[node.value], dtype=float)
    function = FUNCTIONS[node.operation][1] if node.operation in FUNCTIONS else getattr(np, node.operation)
    arguments = [evaluate(argument, values) for argument in node.arguments]
    with np.errstate(all="ignore"):
        return np.asarray(function(*arguments), dtype=float)
