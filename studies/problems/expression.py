"""Formulas: checked against an allow-list, rebuilt from what is allowed, and compiled."""

import ast
import functools
import keyword
import math
import re
from collections.abc import Callable, Iterable
from typing import Any

import numba
import numpy as np

from ..errors import StudyError

FUNCTIONS: dict[str, Any] = {
    **{
        name: getattr(np, name)
        for name in (
            *("abs", "sign", "floor", "ceil", "sqrt", "cbrt", "exp", "expm1"),
            *("log", "log2", "log10", "log1p", "sin", "cos", "tan", "sinh", "cosh", "tanh"),
            *("arcsin", "arccos", "arctan", "arcsinh", "arccosh", "arctanh", "arctan2", "hypot"),
        )
    },
    **{"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "atan2": np.arctan2},
    **{"asinh": np.arcsinh, "acosh": np.arccosh, "atanh": np.arctanh, "ln": np.log},
    **{"min": np.minimum, "max": np.maximum, "pow": np.power},
    **{"erf": math.erf, "erfc": math.erfc, "gamma": math.gamma, "lgamma": math.lgamma},
}
_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_SIGNS = {ast.UAdd: "+", ast.USub: "-"}
_MAX_LENGTH = 10_000

# `lambda` and `yield` are fair names, so they pass Python's parser with a suffix.
_LOGIC = {"if", "else", "and", "or", "not", "for", "True", "False", "None"}
_KEYWORD = re.compile(rf"\b(?:{'|'.join(sorted(set(keyword.kwlist) - _LOGIC))})\b")
_SUFFIX = "__keyword"

_SOURCE = """
def cost(weights, table, residuals, numbers):
    number = table.dtype.type
    for row in range(table.shape[1]):
        residuals[row] = ({formula} - table[0, row]) * table[1, row]
    total = number(0)
    for row in range(table.shape[1]):
        total += residuals[row] * residuals[row]
    return np.float64(total)
"""
FIRST_COLUMN = 2  # the table's rows are the response, 1 / sigma, and then the formula's columns


def names_in(formula: str) -> list[str]:
    """The columns and parameters that a formula names. Refuses anything but arithmetic."""
    names: dict[str, None] = {}

    def note(name: str) -> str:
        names[name] = None
        return "0"

    _translate(formula, note)
    return list(names)


@functools.lru_cache(maxsize=32)
def compile_formula(formula: str, parameters: tuple[str, ...], columns: tuple[str, ...]) -> Any:
    """A compiled cost that also leaves the residuals in its scratch array."""

    def place(name: str) -> str:
        if name in parameters:
            return f"weights[{parameters.index(name)}]"
        if name in columns:
            return f"table[{FIRST_COLUMN + columns.index(name)}, row]"
        return f"number({math.pi!r})"

    namespace = {"np": np} | FUNCTIONS
    exec(_SOURCE.format(formula=_translate(formula, place)), namespace)
    return numba.njit(namespace["cost"], nogil=True, error_model="numpy")


def _translate(formula: str, place: Callable[[str], str]) -> str:
    """Source code for a formula. No text of the formula is copied into it."""
    if "#" in formula or len(formula) > _MAX_LENGTH:
        raise _refusal("a comment" if "#" in formula else f"more than {_MAX_LENGTH:,} characters")
    try:
        text = _KEYWORD.sub(rf"\g<0>{_SUFFIX}", formula.replace("^", "**"))
        tree = ast.parse(" ".join(text.split()), mode="eval")
        source = _source(tree.body, place)
        compile(source, "formula", "eval")
    except StudyError:
        raise
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        cause = getattr(error, "msg", "it is too deeply nested")
        raise StudyError(
            f"The formula {formula[:80]!r} cannot be read: {cause}. "
            "Write the right-hand side only, with * for each product."
        ) from None
    return source


def _source(node: ast.expr, place: Callable[[str], str]) -> str:
    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            if not abs(value) < 1e308:
                raise _refusal("a number that is too large")
            return f"number({float(value)!r})"
        case ast.Name(id=name):
            return place(name.removesuffix(_SUFFIX))
        case ast.BinOp(left, ast.Pow(), ast.Constant(value=2 | 3 | 4 as power)):
            return f"({_source(left, place)} ** {power:.0f})"  # compiled as multiplications
        case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
            return f"({_source(left, place)} {_OPERATORS[type(operator)]} {_source(right, place)})"
        case ast.UnaryOp(sign, operand) if type(sign) in _SIGNS:
            return f"({_SIGNS[type(sign)]}{_source(operand, place)})"
        case ast.Call(ast.Name(id=name), arguments, []):
            function = _function(name.removesuffix(_SUFFIX), len(arguments))
            return f"{function}({_joined(arguments, place)})"
    raise _refusal(repr(ast.unparse(node).replace(_SUFFIX, "")[:60]))


def _joined(arguments: Iterable[ast.expr], place: Callable[[str], str]) -> str:
    return ", ".join(_source(argument, place) for argument in arguments)


def _function(name: str, arguments: int) -> str:
    known = next((key for key in FUNCTIONS if key == name.lower()), None)
    if known is None:
        raise StudyError(
            f"The formula calls {name!r}, which is unknown. Use: {', '.join(sorted(FUNCTIONS))}. "
            "A product needs *, and a column such as `Time (s)` is written Time_s."
        )
    wanted = getattr(FUNCTIONS[known], "nin", 1)
    if arguments != wanted:
        raise StudyError(f"The formula gives {name} {arguments} arguments. Give it {wanted}.")
    return known


def _refusal(what: str) -> StudyError:
    return StudyError(
        f"The formula holds {what}, which is not allowed. Use numbers, columns, parameters, pi, "
        "+ - * / ** ^, round brackets and functions such as exp(x)."
    )
