"""The base of the problem's sections: validation whose messages name the key, the cause and the fix."""

import math
import numbers
import re
from collections.abc import Callable, Mapping
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PrivateAttr,
    StrictBool,
    ValidationError,
    WrapValidator,
    field_serializer,
)

from pmfg.errors import InputError, suggest
from pmfg.values import plain


class NumberFormula(str):
    """A formula of parameters, where a key takes a number. The problem that has the parameters evaluates it."""

    __slots__ = ()


def _number(value: Any) -> Any:
    value = plain(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError("should be a number" + ", written without quotes" * isinstance(value, str))
    return value


def _formula(value: Any) -> str:
    if isinstance(plain(value), str):
        return plain(value)
    if isinstance(plain(value), bool) or not isinstance(plain(value), numbers.Real):
        raise ValueError("should be a formula in quotes, or a number; arrays and files go under [data]")
    return str(np.asarray(value)[()])  # A float32 keeps the digits that it shows.


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 1)


def _by_axis(value: Any) -> tuple[str, ...]:
    return tuple(map(_formula, value if _is_list(value) else [value]))


def _viscosity(value: Any) -> float | str | tuple[str, ...]:
    if _is_list(value):
        return _by_axis(value)
    text = _formula(value)
    if isinstance(plain(value), str):
        return text
    if not 0 <= plain(value) < math.inf:
        raise ValueError("should be finite, and greater than or equal to 0")
    return float(plain(value))


def _or_formula(value: Any, as_number: Callable[[Any], float]) -> float | str:
    return NumberFormula(plain(value)) if isinstance(plain(value), str) else as_number(value)


def has_formula(value: Any) -> bool:
    """Whether a key's value, or one in its list or table, is still a formula of parameters."""
    entries = value.values() if isinstance(value, dict) else value if isinstance(value, tuple) else [value]
    return any(isinstance(each, NumberFormula) for each in entries)


def each_formula(value: Any, change: Callable[[NumberFormula, str], Any], name: str = "") -> Any:
    """A key's value with each such formula changed. One in a table is given with its name."""
    if isinstance(value, dict):
        return {each: each_formula(entry, change, each) for each, entry in value.items()}
    if isinstance(value, tuple):
        return tuple(each_formula(entry, change) for entry in value)
    return change(value, name) if isinstance(value, NumberFormula) else value


_IS_NUMBER, _OR_FORMULA = BeforeValidator(_number), WrapValidator(_or_formula)
Number = Annotated[float, _IS_NUMBER, _OR_FORMULA]
Positive = Annotated[float, Field(gt=0), _IS_NUMBER, _OR_FORMULA]
AboveOne = Annotated[float, Field(gt=1), _IS_NUMBER, _OR_FORMULA]
Horizon = Annotated[float, Field(gt=0, allow_inf_nan=True), _IS_NUMBER, _OR_FORMULA]
NonNegative = Annotated[float, Field(ge=0), _IS_NUMBER, _OR_FORMULA]
Count = Annotated[int, BeforeValidator(_number), Field(gt=0)]
Flag = Annotated[StrictBool, BeforeValidator(plain)]
Formula = Annotated[str, BeforeValidator(_formula)]
ByAxis = Annotated[tuple[str, ...], BeforeValidator(_by_axis)]
Viscosity = Annotated[float | str | tuple[str, ...], BeforeValidator(_viscosity)]

_SHAPES = {
    "tuple_type": "should be a list in square brackets",
    "model_type": "should be a table, with its own [heading]",
    "dict_type": "should be a table, with its own [heading]",
}


def _is_derived(fault: Mapping[str, Any]) -> bool:
    """The steps are not required if the horizon was meant to be infinite."""
    return fault["type"] == "missing" and fault["loc"] == ("steps",)


class Section(BaseModel):
    """An immutable table of the problem file."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, arbitrary_types_allowed=True)
    prefix: ClassVar[str] = ""
    naming: ClassVar[tuple[str, str]] = r"\w[\w -]*", "letters, digits and _"  # if it has a name: the pattern, in words

    # For each key that was given as a formula of parameters: that, and the value which it has here.
    _written: dict[str, tuple[Any, Any]] = PrivateAttr(default_factory=dict)

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            # A misspelt key also shows as a missing one; the misspelling is the cause.
            first = min(error.errors(), key=lambda fault: (fault["type"] != "extra_forbidden", _is_derived(fault)))
            raise InputError(self._explain(first)) from None

    def _as_written(self, key: str) -> Any:
        written, value = self._written.get(key, (None, None))
        return written if written is not None and value == getattr(self, key) else getattr(self, key)

    @field_serializer("*", mode="wrap")
    def _with_formulas(self, value: Any, dump: Callable[[Any], Any], field: Any) -> Any:
        """Formulas are kept, so that they follow a change of the parameters."""
        if not has_formula(written := self._as_written(field.field_name)):
            return dump(value)
        return each_formula(written, lambda text, _: str(text))

    @classmethod
    def _explain(cls, fault: Mapping[str, Any]) -> str:
        key = cls.prefix + ".".join(part for part in fault["loc"] if isinstance(part, str))
        if fault["type"] == "missing":
            return f"{key}: this key is required. Add it to the problem."
        if fault["type"] == "extra_forbidden":
            word = str(fault["loc"][-1])
            homes = [other.prefix + word for other in Section.__subclasses__() if word in other.model_fields]
            fix = f"Did you mean {homes[0]}?" if homes else suggest(word, cls.model_fields)
            return f"{key}: there is no such key. {fix}"
        cause = _SHAPES.get(fault["type"]) or fault["msg"].removeprefix("Value error, ").removeprefix("Input ")
        return f"{key}: {cause}, but it is {repr(fault['input'])[:80]}. Change the value."


def named_tables(tables: Any, kind: type[Section]) -> Any:
    """Check a table of tables, so that a fault is reported under the name of the one that has it."""
    group, (pattern, signs) = kind.prefix.removesuffix(".NAME."), kind.naming
    for name, keys in tables.items() if isinstance(tables, dict) else ():
        if not isinstance(keys, dict | kind):
            what = kind.__name__.lower()
            raise InputError(f"{group}.{name}: each {what} is a table with a name. Put its keys under [{group}.NAME].")
        if not (isinstance(name, str) and re.fullmatch(pattern, name)):
            fix = "Save the file as UTF-8" if "\ufffd" in str(name) else f"Use {signs}"
            raise InputError(f"{group}.{name}: this cannot be a name. {fix}.")
        try:
            kind.model_validate(keys)
        except InputError as error:
            text = kind.prefix + str(error).removeprefix(kind.prefix)
            raise InputError(text.replace(kind.prefix, f"{group}.{name}.")) from None
    return tables
