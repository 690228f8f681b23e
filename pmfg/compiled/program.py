"""A formula and its derivatives as a straight-line program, by forward differentiation:

    d f(a, b) = (df/da) da + (df/db) db,

where a term with a factor 0 is 0, even if its other factor is infinite. Equal steps are taken once.
"""

import functools
import math
from typing import Any, NamedTuple

from pmfg.problem.formula import Node, parse

# The derivative in each argument, a and then b. The value itself is v.
_PARTIALS = {
    "add": "1, 1",
    "subtract": "1, -1",
    "multiply": "b, a",
    "divide": "1/b, -v/b",
    "negative": "-1",
    "exp": "v",
    "log": "1/a",
    "log10": f"{1 / math.log(10)}/a",
    "log2": f"{1 / math.log(2)}/a",
    "sqrt": "0.5/v",
    "sin": "cos(a)",
    "cos": "-sin(a)",
    "tan": "1 + v^2",
    "asin": "1/sqrt(1 - a^2)",
    "acos": "-1/sqrt(1 - a^2)",
    "atan": "1/(1 + a^2)",
    "sinh": "cosh(a)",
    "cosh": "sinh(a)",
    "tanh": "1 - v^2",
    "asinh": "1/hypot(1,a)",
    "acosh": "1/sqrt(a^2 - 1)",
    "atanh": "1/(1 - a^2)",
    "erf": f"{2 / math.sqrt(math.pi)}*exp(-a^2)",
    "erfc": f"{-2 / math.sqrt(math.pi)}*exp(-a^2)",
    "atan2": "b/(a^2 + b^2), -a/(a^2 + b^2)",
    "hypot": "a/v, b/v",
    "mod": "1, -floor(a/b)",
    "square": "2*a",
    "times": "b, a",
}
_STEPWISE = "less", "less_equal", "greater", "greater_equal", "equal", "not_equal", "sign", "floor", "ceil"
# All that the interpreter can do. An operation's code is its place here.
OPERATIONS = (*_PARTIALS, *_STEPWISE, "where", "power", "power_slope", "power_curve", "finite_or_zero", "copy")
_FOLDED = {"add": lambda a, b: a + b, "multiply": lambda a, b: a * b, "negative": lambda a: -a}


class Step(NamedTuple):
    """An operation on the results of earlier steps. A leaf is a "number", or an "input" that its value names."""

    operation: str
    arguments: tuple[int, ...] = ()
    value: Any = None


@functools.cache
def _partial_rules(operation: str) -> list[Node]:
    return [parse(text, operation, "abv") for text in _PARTIALS[operation].split(", ")]


class Program:
    """A result is known by the number of its step."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self._numbers: dict[Step, int] = {}
        self._zero, self._one = self.number(0.0), self.number(1.0)

    def _add(self, step: Step) -> int:
        if step not in self._numbers:
            self._numbers[step] = len(self.steps)
            self.steps.append(step)
        return self._numbers[step]

    def number(self, value: float) -> int:
        return self._add(Step("number", value=value))

    def input(self, name: Any) -> int:
        return self._add(Step("input", value=name))

    def _known(self, result: int) -> float | None:
        return self.steps[result].value if self.steps[result].operation == "number" else None

    def of(self, node: Node, names: dict[Any, int]) -> int:
        """The result of a formula, given those of its names."""
        if node.operation == "number":
            return self.number(node.value)
        if node.operation == "name":
            return names[node.value]
        return self.apply(node.operation, *[self.of(argument, names) for argument in node.arguments])

    def apply(self, operation: str, *arguments: int) -> int:
        known = [self._known(argument) for argument in arguments]
        if operation in _FOLDED and None not in known:
            return self.number(_FOLDED[operation](*known))  # type: ignore[operator]
        match operation, arguments, known:
            case ("positive", (a,), _) | ("power" | "multiply" | "divide", (a, _), (_, 1)):
                return a
            case "power", _, (_, 0):
                return self._one
            case "power", (a, _), (_, 2):
                return self.apply("square", a)
            case "power", (a, _), (_, 0.5):
                return self.apply("sqrt", a)
            case "divide", (a, _), (_, float(b)) if abs(math.frexp(b)[0]) == 0.5:
                return self.apply("multiply", a, self.number(1 / b))
            case "min" | "max", (a, b), _:
                return self.apply("where", self.apply("less" if operation == "min" else "greater", b, a), b, a)
            case "abs", (a,), _:
                return self.apply("where", self.apply("less", a, self._zero), self.apply("negative", a), a)
            case "where", (_, a, b), _ if a == b:
                return a
            case "finite_or_zero", (a,), (float(b),) if math.isfinite(b):
                return a
        return self._add(Step(operation, arguments))

    def _times(self, a: int, b: int) -> int:
        if self._zero in (a, b):
            return self._zero
        if self._one in (a, b):
            return a if b == self._one else b
        is_plain = any(math.isfinite(self._known(each) or math.nan) for each in (a, b))
        return self.apply("multiply" if is_plain else "times", a, b)

    def _partial(self, result: int, index: int) -> int:
        operation, arguments, _ = self.steps[result]
        if operation in _PARTIALS:
            return self.of(_partial_rules(operation)[index], dict(zip("ab", arguments, strict=False)) | {"v": result})
        if operation in _STEPWISE or index == 2:  # The slope of a power is given the power only to save time.
            return self._zero
        if index == 0:
            return self.apply("power_slope" if operation == "power" else "power_curve", *arguments[:2], result)
        in_exponent = self._times(result, self.apply("log", arguments[0]))
        if operation == "power":
            return in_exponent
        return self.apply("add", in_exponent, self.apply("divide", arguments[2], arguments[0]))

    def derivative(self, result: int, variable: int) -> int:
        """It may be taken twice."""
        changes = {variable: self._one}
        for number in self.needed_for([result]):
            operation, arguments, _ = self.steps[number]
            of_arguments = [changes.get(argument, self._zero) for argument in arguments]
            if operation == "where":
                changes[number] = self.apply("where", arguments[0], *of_arguments[1:])
            elif arguments:
                terms = [
                    self._times(self._partial(number, index), change)
                    for index, change in enumerate(of_arguments)
                    if change != self._zero
                ]
                terms = [term for term in terms if term != self._zero] or [self._zero]
                changes[number] = functools.reduce(functools.partial(self.apply, "add"), terms)
        return changes.get(result, self._zero)

    def needed_for(self, results: list[int]) -> list[int]:
        """The steps, in order."""
        needed = set(results)
        for number in range(max(results), -1, -1):
            needed.update(self.steps[number].arguments if number in needed else ())
        return sorted(needed)
