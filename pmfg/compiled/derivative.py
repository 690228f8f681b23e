"""The source of a row function that gives a formula and its derivative in rho.

Only fixed names, and the numbered slots of `function.outline`, reach the source: no text of the user's.
"""

from collections.abc import Callable
from typing import Any

import sympy
from sympy.printing.str import StrPrinter

from pmfg.problem.formula import Node

_TEMPLATE = """\
from math import cos, sin, sqrt, tan, tanh

from pmfg.compiled.elementary import exp, log, power, power_slope
from pmfg.compiled.function import slot


def function(table, k, start, n, density, value, slope):
{slots}
    for i in range(n):
        rho = density[i]
{body}
"""
_COMPARISONS = {
    "less": "<",
    "less_equal": "<=",
    "greater": ">",
    "greater_equal": ">=",
    "equal": "==",
    "not_equal": "!=",
}
_SPELLINGS = {name: f"(1.0 if {{0}} {sign} {{1}} else 0.0)" for name, sign in _COMPARISONS.items()} | {
    "where": "({1} if {0} != 0.0 else {2})",
    "divide": "({0} / {1})",
}


def _opaque(name: str, partial: Callable[..., Any]) -> Any:
    """A function that SymPy differentiates by the given rule and never rewrites, so domains are kept."""
    return type(name, (sympy.Function,), {"fdiff": lambda self, index=1: partial(index, *self.args)})


class where(sympy.Function):  # type: ignore[misc]
    """The branch not taken may be infinite, so its derivative is selected away, not multiplied by 0."""

    def _eval_derivative(self, symbol: Any) -> Any:
        return where(self.args[0], self.args[1].diff(symbol), self.args[2].diff(symbol))


_RULES: dict[str, Any] = {name: _opaque(name, lambda *_: sympy.S.Zero) for name in _COMPARISONS} | {
    "add": lambda a, b: a + b,
    "subtract": lambda a, b: a - b,
    "multiply": lambda a, b: a * b,
    "negative": lambda a: -a,
    "positive": lambda a: a,
    "where": where,
    "min": lambda a, b: where(_RULES["less"](b, a), b, a),
    "max": lambda a, b: where(_RULES["greater"](b, a), b, a),
    "abs": lambda a: where(_RULES["less"](a, 0), -a, a),
    "divide": _opaque("divide", lambda i, a, b: _RULES["divide"](1 if i == 1 else -_RULES["divide"](a, b), b)),
    "power": _opaque(
        "power",
        lambda i, a, b: sympy.Function("power_slope")(a, b) if i == 1 else _RULES["power"](a, b) * _RULES["log"](a),
    ),
    "exp": _opaque("exp", lambda _, a: _RULES["exp"](a)),
    "log": _opaque("log", lambda _, a: _RULES["divide"](1, a)),
    "sqrt": _opaque("sqrt", lambda _, a: _RULES["divide"](1, 2 * _RULES["sqrt"](a))),
    "sin": _opaque("sin", lambda _, a: _RULES["cos"](a)),
    "cos": _opaque("cos", lambda _, a: -_RULES["sin"](a)),
    "tan": _opaque("tan", lambda _, a: 1 + _RULES["tan"](a) ** 2),
    "tanh": _opaque("tanh", lambda _, a: 1 - _RULES["tanh"](a) ** 2),
}


class _Printer(StrPrinter):  # type: ignore[misc]
    def _print_Function(self, call: Any) -> str:
        name, arguments = type(call).__name__, [f"({self._print(argument)})" for argument in call.args]
        return _SPELLINGS[name].format(*arguments) if name in _SPELLINGS else f"{name}({', '.join(arguments)})"

    def _print_Integer(self, number: Any) -> str:
        return f"{number}.0"


def source(outline: Node) -> str:
    """A module defining `function`. It takes one operation a line, so its size is linear in the formula's."""
    rho, show = sympy.Symbol("rho"), _Printer().doprint
    slots: list[str] = []
    body: list[str] = []

    def visit(node: Node) -> tuple[Any, Any]:
        """Symbols for the node's value and its derivative."""
        if node.operation == "name":
            return rho, sympy.S.One
        if node.operation in ("constant", "map"):
            name, pointer = f"c{node.value}", f"slot(table, {node.value}, k, start)"
            slots.append(f"    {name} = {pointer}" + ("[0]" if node.operation == "constant" else ""))
            return sympy.Symbol(name if node.operation == "constant" else f"{name}[i]"), sympy.S.Zero
        pairs = [visit(argument) for argument in node.arguments]
        # Each argument is its tangent line at step = 0, which leaves the chain rule to SymPy.
        step = sympy.Dummy()
        moved = _RULES[node.operation](*[value + step * slope for value, slope in pairs])
        names = sympy.symbols(f"v{len(body)} d{len(body)}")
        for symbol, expression in zip(names, (moved, moved.diff(step)), strict=True):
            body.append(f"{symbol} = {show(expression.subs(step, 0))}")
        return names[0], names[1]

    value, slope = visit(outline)
    body += [f"value[i] = {show(value)}", f"slope[i] = {show(slope)}"]
    return _TEMPLATE.format(slots="\n".join(slots), body="\n".join(" " * 8 + line for line in body))
