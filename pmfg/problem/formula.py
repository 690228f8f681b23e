"""The formula language: text is checked against a fixed grammar and becomes a tree."""

import ast
import math
import re
from collections.abc import Collection, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from pmfg.errors import InputError
from pmfg.problem.functions import FUNCTIONS, SYNONYMS, VARIADIC, hint

MAX_LENGTH = 10_000
MAX_DEPTH = 150


class Node(NamedTuple):
    """An operation on its arguments; a leaf is a "number" or a "name" and has a value."""

    operation: str
    arguments: tuple["Node", ...] = ()
    value: Any = None


ZERO = Node("number", value=0.0)
RHO = Node("name", value="rho")
CONTROL = Node("name", value="the control")  # stands for a control's name in its own formulas

_CONSTANTS = {"pi": math.pi, "e": math.e}
_KEYWORDS = ("and", "or", "not")
_OPERATORS: dict[type[ast.AST], str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Mod: "mod",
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
    r"|(?P<sign>\*\*|[<>=!]=|[-+*/%^(),<>])"
    r"|(?P<other>\S)"
)
_LOOKALIKES = {"\u2212": "-", "\u2013": "-", "\u00d7": "*", "\u00b7": "*", "π": "pi", "ρ": "rho", "²": "^2", "=": "=="}
_LOOKALIKES |= {"&": "and", "|": "or, or abs(...),", "~": "not", "≤": "<=", "≥": ">="}
_GRAMMAR = "Use numbers, names, + - * / ^, comparisons and functions; write every product with *, as in 2*x"


class UnknownName(InputError):
    """A formula has a name that it may not use."""

    name = ""


def parse(text: str, key: str, names: Collection[str], elsewhere: Collection[str] = ()) -> Node:
    """The tree of a formula that may use `names`. Faults are reported under `key`.

    A user's name hides a built-in one, even if it belongs `elsewhere` and cannot be used here.
    """
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"{key}: the formula has {len(text)} characters and the limit is {MAX_LENGTH}. "
            "Shorten it, or supply the values under [data]."
        )
    try:
        taken = {*names, *elsewhere}
        leaves = {name: Node("number", value=value) for name, value in _CONSTANTS.items() if name not in taken}
        leaves |= {name: Node("name", value=name) for name in names}
        source = normalise(text, [word for word in _KEYWORDS if word not in taken])
        return _convert(ast.parse(source, mode="eval").body, leaves, 0)
    except InputError as error:
        error.args = (f"{key}: {error}",)
        raise
    except (RecursionError, MemoryError):
        pass
    except SyntaxError as error:
        if "too many nested" not in error.msg:
            raise InputError(f"{key}: {_diagnose(text)}") from None
    raise InputError(
        f"{key}: the formula is nested more than {MAX_DEPTH} deep. "
        "Simplify it, group a long sum in parentheses, or supply the values under [data]."
    )


def normalise(text: str, keywords: Collection[str] = ()) -> str:
    """The formula in one spelling. Names other than `keywords` gain a prefix, so that none is Python's."""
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
        words.append("_" + word if token.lastgroup == "name" and word not in keywords else word.replace("^", "**"))
    return " ".join(words)


def _diagnose(text: str) -> str:
    if not text.strip():
        return 'the formula is empty. Write "0" for zero.'
    shown = repr(text if len(text) <= 80 else text[:77] + "...")
    if text.count("(") != text.count(")"):
        return f"the parentheses of {shown} do not match. Add the missing one."
    return f"{shown} is not a well-formed formula. {_GRAMMAR}."


def _convert(node: ast.AST, leaves: Mapping[str, Node], depth: int) -> Node:
    if depth > MAX_DEPTH:
        raise RecursionError

    def apply(operation: str, *arguments: ast.AST) -> Node:
        return Node(operation, tuple([_convert(argument, leaves, depth + 1) for argument in arguments]))

    def chain(operation: str, *arguments: ast.AST) -> Node:
        """A binary operation on any number of arguments, nested from the left."""
        links = [_convert(argument, leaves, depth + len(arguments) - 1) for argument in arguments]
        return reduce(lambda a, b: Node(operation, (a, b)), links)

    match node:
        case ast.Constant(value=float(value)):
            return Node("number", value=value)
        case ast.Name(id=name):
            return _leaf(name[1:], leaves)
        case ast.UnaryOp(op=ast.Not(), operand=operand):
            return apply("equal", operand, ast.Constant(0.0))
        case ast.UnaryOp(op=op, operand=operand):
            return apply(_OPERATORS[type(op)], operand)
        case ast.BinOp(left=left, op=op, right=right):
            return apply(_OPERATORS[type(op)], left, right)
        case ast.BoolOp(op=op, values=values):
            truths = [ast.Compare(value, [ast.NotEq()], [ast.Constant(0.0)]) for value in values]
            return chain("multiply" if isinstance(op, ast.And) else "max", *truths)
        case ast.Compare(left=left, ops=[op], comparators=[right]):
            return apply(_COMPARISONS[type(op)], left, right)
        case ast.Compare(left=left, ops=ops, comparators=rights):
            pairs = zip(ops, [left, *rights], rights, strict=False)
            return chain("multiply", *[ast.Compare(a, [op], [b]) for op, a, b in pairs])
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            function = SYNONYMS.get(name[1:], name[1:])
            if function not in FUNCTIONS:
                fix = f"For a product, write {function}*(...)." if function in leaves else hint(function)
                raise InputError(f"there is no function {function}. {fix}")
            count = FUNCTIONS[function][0]
            if function in VARIADIC and len(arguments) > count:
                return chain(function, *arguments)
            if len(arguments) != count:
                raise InputError(f"{name[1:]} takes {count} argument(s), not {len(arguments)}. Check the commas.")
            return apply(function, *arguments)
        case ast.Tuple():
            raise InputError("a comma or () stands outside a function call. Write decimals with a point, as in 0.5.")
    raise SyntaxError("not in the grammar")


def _leaf(name: str, leaves: Mapping[str, Node]) -> Node:
    if name in leaves:
        return leaves[name]
    if name in FUNCTIONS or name in SYNONYMS:
        raise InputError(f"the name {name} cannot be used here. For the function, write {name}(...).")
    error = UnknownName(f"the name {name} cannot be used here")
    error.name = name
    raise error


def reciprocal(node: Node) -> Node:
    return Node("divide", (Node("number", value=1.0), node))


def substitute(node: Node, name: str, value: Node) -> Node:
    if node.operation == "name":
        return value if node.value == name else node
    return node._replace(arguments=tuple([substitute(argument, name, value) for argument in node.arguments]))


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


def split_constant(node: Node, parameters: Mapping[str, float]) -> tuple[float, Node]:
    """A formula as a number plus the rest, which can then be evaluated without the number's rounding."""

    def is_constant(part: Node) -> bool:
        return names_in(part) <= set(parameters)

    def split_sum(part: Node) -> tuple[float, Node]:
        if is_constant(part):
            return float(evaluate(part, parameters)), ZERO
        if part.operation not in ("add", "subtract"):
            return 0.0, part
        (a, left), (b, right) = map(split_sum, part.arguments)
        adds = part.operation == "add"
        if left is ZERO or right is ZERO:
            rest = left if right is ZERO else right if adds else Node("negative", (right,))
        else:
            rest = Node(part.operation, (left, right))
        return a + b if adds else a - b, rest

    # A unit in front of the whole sum is looked through. One in front of a term is not: in price*(1 - inside)
    # the two parts cancel, and apart they would swamp the other terms.
    if node.operation in ("multiply", "divide") and not is_constant(node):
        for inner in (0, 1) if node.operation == "multiply" else (0,):
            if is_constant(node.arguments[1 - inner]):
                number, rest = split_constant(node.arguments[inner], parameters)
                parts = [
                    node._replace(arguments=(*node.arguments[:inner], part, *node.arguments[inner + 1 :]))
                    for part in (Node("number", value=number), rest)
                ]
                return float(evaluate(parts[0], parameters)), parts[1]
    return split_sum(node)
