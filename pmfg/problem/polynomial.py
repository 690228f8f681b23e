"""A formula as a polynomial in one name, as far as the way it is written shows that."""

import math
from collections.abc import Mapping

from pmfg.problem.formula import ZERO, Node, evaluate, names_in, substitute


def degree(node: Node, name: str, parameters: Mapping[str, float]) -> float:
    """Infinite if the formula is no polynomial in the name."""
    if name not in names_in(node):
        return 0
    degrees = [degree(argument, name, parameters) for argument in node.arguments]
    match node.operation:
        case "name":
            return 1
        case "add" | "subtract" | "negative" | "positive":
            return max(degrees)
        case "multiply":
            return sum(degrees)
        case "divide" if not degrees[1]:
            return degrees[0]
        case "where" if not degrees[0]:
            return max(degrees)
        case "power" if names_in(node.arguments[1]) <= set(parameters):
            exponent = float(evaluate(node.arguments[1], parameters))
            return degrees[0] * exponent if exponent > 0 and exponent.is_integer() else math.inf
    return math.inf


def affine_parts(node: Node, name: str) -> tuple[Node, Node]:
    """The a and b of a formula a + b name, whose degree is 1."""
    return substitute(node, name, ZERO), _factor(node, name)


def _factor(node: Node, name: str) -> Node:
    if name not in names_in(node):
        return ZERO
    if node.operation == "name":
        return Node("number", value=1.0)
    if node.operation == "power":
        return _factor(node.arguments[0], name)
    arguments = [
        argument
        if (node.operation in ("multiply", "divide") and name not in names_in(argument))
        or (node.operation == "where" and not index)
        else _factor(argument, name)
        for index, argument in enumerate(node.arguments)
    ]
    return node._replace(arguments=tuple(arguments))
