"""The source of a row function that gives a formula and its derivative in rho, or two derivatives in a control.

Only fixed names, and the numbered slots of `function.outline`, reach the source: no text of the user's.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import sympy
from sympy.printing.str import StrPrinter

from pmfg.problem.formula import CONTROL, RHO, Node

_HEADING = """\
from math import acos, acosh, asin, asinh, atan, atan2, atanh, cos, cosh, erf, erfc, hypot, sin, sinh, sqrt, tan, tanh

from numpy import ceil, floor, log2, log10, mod, sign

from pmfg.compiled.elementary import exp, finite_or_zero, log, power, power_curve, power_row, power_slope, times
from pmfg.compiled.function import slot
from pmfg.compiled.rows import scratch, widen


def function(table, k, start, n, {}):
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
    """where(condition, a, b), whose derivative is that of the branch taken."""

    def _eval_derivative(self, symbol: Any) -> Any:
        return where(self.args[0], self.args[1].diff(symbol), self.args[2].diff(symbol))


def _call(name: str, *arguments: Any) -> Any:
    return _RULES[name](*arguments)


def _over(a: Any, b: Any) -> Any:
    return _call("divide", a, b)


_POWER_SLOPE = _opaque("power_slope", lambda i, a, b, value: _over((-b * _over(value, a), value, b)[i - 1], a))
_TIMES = _opaque("times", lambda i, a, b: b if i == 1 else a)
# The derivative of each function in its argument number i, counted from 1.
_PARTIALS: dict[str, Any] = {
    "divide": lambda i, a, b: _over(1 if i == 1 else -_over(a, b), b),
    "power": lambda i, a, b: (
        _POWER_SLOPE(a, b, _call("power", a, b)) if i == 1 else _TIMES(_call("power", a, b), _call("log", a))
    ),
    "exp": lambda _, a: _call("exp", a),
    "log": lambda _, a: _over(1, a),
    "log10": lambda _, a: _over(1 / math.log(10), a),
    "log2": lambda _, a: _over(1 / math.log(2), a),
    "sqrt": lambda _, a: _over(1, 2 * _call("sqrt", a)),
    "sin": lambda _, a: _call("cos", a),
    "cos": lambda _, a: -_call("sin", a),
    "tan": lambda _, a: 1 + _call("tan", a) ** 2,
    "asin": lambda _, a: _over(1, _call("sqrt", 1 - a**2)),
    "acos": lambda _, a: _over(-1, _call("sqrt", 1 - a**2)),
    "atan": lambda _, a: _over(1, 1 + a**2),
    "sinh": lambda _, a: _call("cosh", a),
    "cosh": lambda _, a: _call("sinh", a),
    "tanh": lambda _, a: 1 - _call("tanh", a) ** 2,
    "asinh": lambda _, a: _over(1, _call("hypot", 1, a)),
    "acosh": lambda _, a: _over(1, _call("sqrt", a**2 - 1)),
    "atanh": lambda _, a: _over(1, 1 - a**2),
    "erf": lambda _, a: 2 / math.sqrt(math.pi) * _call("exp", -(a**2)),
    "erfc": lambda _, a: -2 / math.sqrt(math.pi) * _call("exp", -(a**2)),
    "atan2": lambda i, a, b: _over(b if i == 1 else -a, a**2 + b**2),
    "hypot": lambda i, a, b: _over(a if i == 1 else b, _call("hypot", a, b)),
    "mod": lambda i, a, b: sympy.S.One if i == 1 else -_call("floor", _over(a, b)),
} | dict.fromkeys((*_COMPARISONS, "sign", "floor", "ceil"), lambda *_: sympy.S.Zero)
_RULES: dict[str, Any] = {name: _opaque(name, partial) for name, partial in _PARTIALS.items()} | {
    "add": lambda a, b: a + b,
    "subtract": lambda a, b: a - b,
    "multiply": lambda a, b: a * b,
    "negative": lambda a: -a,
    "positive": lambda a: a,
    "where": where,
    "min": lambda a, b: where(_call("less", b, a), b, a),
    "max": lambda a, b: where(_call("greater", b, a), b, a),
    "abs": lambda a: where(_call("less", a, 0), -a, a),
}


def _chain(partial: Any, change: Any) -> Any:
    """One term of the chain rule. Where either factor is 0 so is the term, even if the other is infinite."""
    return partial * change if partial.is_Number or change.is_Number else _TIMES(partial, change)


def _differentiate(operation: str, jets: list[list[Any]]) -> list[Any]:
    """An operation's value and derivatives, from as many of each argument's."""
    stand_ins = [sympy.Dummy() for _ in jets]
    pairs, rule = list(zip(stand_ins, jets, strict=True)), _call(operation, *stand_ins)

    def partial(*variables: Any) -> Any:
        return reduce(lambda done, x: done.diff(x), variables, rule).xreplace({x: jet[0] for x, jet in pairs})

    results = [partial(), *[sum(_chain(partial(x), jet[i]) for x, jet in pairs) for i in range(1, len(jets[0]))]]
    if len(results) > 2:
        results[2] += sum(_chain(partial(x, y), a[1] * b[1]) for x, a in pairs for y, b in pairs if a[1] * b[1] != 0)
    return results


class _Printer(StrPrinter):  # type: ignore[misc]
    def _print_Function(self, call: Any) -> str:
        name, arguments = type(call).__name__, [f"({self._print(argument)})" for argument in call.args]
        return _SPELLINGS[name].format(*arguments) if name in _SPELLINGS else f"{name}({', '.join(arguments)})"

    def _print_Integer(self, number: Any) -> str:
        return f"{number}.0"

    def _print_Float(self, number: Any) -> str:
        return repr(float(number))


def source(outline: Node, of_control: bool) -> str:
    """A module defining `function`. Each operation is a loop of its own, from rows to rows.

    The rows are used like a stack, so their number grows with the formula's depth alone.
    """
    show = _Printer().doprint
    slots: list[str] = []
    body: list[str] = []
    levels: set[int] = set()
    variable, letters = (CONTROL, "vdb") if of_control else (RHO, "vd")  # value, derivative and bend

    def loop(*lines: str) -> None:
        body.extend(["for i in range(n):", *[f"    {line}" for line in lines]])

    def visit(node: Node, level: int) -> list[Any]:
        """Expressions for the node's value and its derivatives."""
        if node.operation == "name":
            value = sympy.Symbol("rho[i]" if node == RHO else "u[i]")
            return [value, sympy.Integer(node == variable), sympy.S.Zero][: len(letters)]
        if node.operation in ("constant", "map"):
            name, pointer = f"c{node.value}", f"slot(table, {node.value}, k, start)"
            slots.append(f"{name} = {pointer}" + ("[0]" if node.operation == "constant" else ""))
            value = sympy.Symbol(name if node.operation == "constant" else f"{name}[i]")
            return [value, sympy.S.Zero, sympy.S.Zero][: len(letters)]
        jets = [visit(argument, level + 1 + index) for index, argument in enumerate(node.arguments)]
        own = [sympy.Symbol(f"{letter}{level}[i]") for letter in letters]
        levels.add(level)
        if node.operation == "power" and node.arguments[1].operation == "constant":
            base, exponent = jets[0], jets[1][0]
            body.append(f"power_row(n, {base[0].name.removesuffix('[i]')}, {exponent}, v{level}, d{level})")
            results = [own[0], _chain(own[1], base[1])]
            if of_control:
                curve = sympy.Function("power_curve")(base[0], exponent, own[1])
                results.append(_chain(curve, base[1] ** 2) + _chain(own[1], base[2]))
        else:
            results = _differentiate(node.operation, jets)
        # The last comes first, since a power's reads the row before it.
        pairs = [(row, result) for row, result in zip(own, results, strict=True) if not result.is_Number]
        if lines := [f"{row} = {show(result)}" for row, result in reversed(pairs) if row != result]:
            loop(*lines)
        return [result if result.is_Number else row for row, result in zip(own, results, strict=True)]

    for letter, result in zip(letters, visit(outline, 0), strict=True):
        if show(result) != f"{letter}0[i]":
            loop(f"{letter}0[i] = {show(result)}")
        elif letter == "d" and not of_control:
            # At a cusp, such as sqrt(rho - 1) at 1, the value is finite and the derivative is not. It is taken as flat.
            loop("d0[i] = finite_or_zero(d0[i])")
    rows = [f"{letter}{level} = scratch()" for level in sorted(levels - {0}) for letter in letters]
    heading = _HEADING.format("rho, u, v0, d0, b0" if of_control else "rho, v0, d0")
    return heading + "".join(f"    {line}\n" for line in slots + rows + body)
