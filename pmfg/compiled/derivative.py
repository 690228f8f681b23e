"""The source of a row function that gives a formula and its derivative in rho.

Only fixed names, and the numbered slots of `function.outline`, reach the source: no text of the user's.
"""

from collections.abc import Callable
from typing import Any

import sympy
from sympy.printing.str import StrPrinter

from pmfg.problem.formula import Node

_HEADING = """\
from math import cos, sin, sqrt, tan, tanh

from pmfg.compiled.elementary import exp, log, power, power_row, power_slope
from pmfg.compiled.function import slot
from pmfg.compiled.rows import scratch, widen


def function(table, k, start, n, rho, v0, d0):
    widen()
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


_POWER_SLOPE = sympy.Function("power_slope")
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
        lambda i, a, b: (
            _POWER_SLOPE(a, b, _RULES["power"](a, b)) if i == 1 else _RULES["power"](a, b) * _RULES["log"](a)
        ),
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
    """A module defining `function`. Each operation is a loop of its own, from rows to rows.

    The rows are used like a stack, so their number grows with the formula's depth alone.
    """
    show = _Printer().doprint
    slots: list[str] = []
    body: list[str] = []
    levels: set[int] = set()

    def loop(*lines: str) -> None:
        body.extend(["for i in range(n):", *[f"    {line}" for line in lines]])

    def visit(node: Node, level: int) -> tuple[Any, Any]:
        """Expressions for the node's value and its derivative."""
        if node.operation == "name":
            return sympy.Symbol("rho[i]"), sympy.S.One
        if node.operation in ("constant", "map"):
            name, pointer = f"c{node.value}", f"slot(table, {node.value}, k, start)"
            slots.append(f"{name} = {pointer}" + ("[0]" if node.operation == "constant" else ""))
            return sympy.Symbol(name if node.operation == "constant" else f"{name}[i]"), sympy.S.Zero
        pairs = [visit(argument, level + 1 + index) for index, argument in enumerate(node.arguments)]
        value, slope = sympy.Symbol(f"v{level}[i]"), sympy.Symbol(f"d{level}[i]")
        levels.add(level)
        if node.operation == "power" and node.arguments[1].operation == "constant":
            (base, inner), (exponent, _) = pairs
            body.append(f"power_row(n, {base.name.removesuffix('[i]')}, {exponent}, v{level}, d{level})")
            if inner != 1:
                loop(f"{slope} = {show(slope * inner)}")
            return value, slope
        # Each argument is its tangent line at step = 0, which leaves the chain rule to SymPy.
        step = sympy.Dummy()
        moved = _RULES[node.operation](*[argument + step * change for argument, change in pairs])
        result, derivative = moved.subs(step, 0), moved.diff(step).subs(step, 0)
        loop(f"{value} = {show(result)}", *[f"{slope} = {show(derivative)}"] * (not derivative.is_Number))
        return value, derivative if derivative.is_Number else slope

    for row, expression in zip(("v0[i]", "d0[i]"), visit(outline, 0), strict=True):
        if show(expression) != row:
            loop(f"{row} = {show(expression)}")
    rows = [f"v{level}, d{level} = scratch(), scratch()" for level in sorted(levels - {0})]
    return _HEADING + "".join(f"    {line}\n" for line in slots + rows + body)
