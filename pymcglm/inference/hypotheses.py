"""Read linear hypotheses from text or matrices. Text is parsed, never evaluated."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymcglm._arrays import Floats, record
from pymcglm._errors import InputError
from pymcglm._implicit import unit_rows
from pymcglm.design.syntax import Constant, Name, Node, parse
from pymcglm.inference.parameters import Parameter, ParameterIndex

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_WORD = re.compile(r"[^\s=+*/^<>!-]+")


@record
class Hypothesis:
    """matrix @ parameters = null, with independent rows."""

    matrix: Floats
    null: Floats
    text: str


def read_hypothesis(
    given: Any, null: Any, parameters: Sequence[Parameter], units: Floats
) -> Hypothesis:
    """`units` are the parameters' rough standard errors, on whose scale rank is judged."""
    index = ParameterIndex(parameters)
    if isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) == 2 and null is None:
        given, null = given
    texts = [given] if isinstance(given, str) else given
    is_text = isinstance(texts, list | tuple) and all(isinstance(text, str) for text in texts)
    if null is not None and (is_text or isinstance(given, Mapping)):
        raise InputError("rhs goes with a matrix. In text, write the value: 'beta11 = 0.5'.")
    if is_text:
        rows = [row for text in texts for row in _read_text(text, index)]
        table = np.reshape(rows, (len(rows), len(parameters) + 1))
        matrix, null, text = table[:, :-1], -table[:, -1], "; ".join(texts)
    elif isinstance(given, Mapping):
        picked = unit_rows([index.find(name) for name in given], len(parameters))
        matrix, null = _read_matrix(picked, list(given.values()), index)
        text = "; ".join(f"{name} = {value:g}" for name, value in zip(given, null, strict=True))
    else:
        matrix, null = _read_matrix(given, null, index)
        text = "L theta = c"
    with np.errstate(all="ignore"):
        matrix, null = _without_fixed(matrix, null, parameters, text)
        kept = _independent_rows(matrix * units, null, text)
    return Hypothesis(matrix[kept], null[kept], text)


def _without_fixed(
    matrix: Floats, null: Floats, parameters: Sequence[Parameter], text: str
) -> tuple[Floats, Floats]:
    """A fixed parameter stands for its value."""
    held = np.array([each.fixed is not None for each in parameters])
    for row in matrix[matrix[:, held].any(axis=1) & ~matrix[:, ~held].any(axis=1)]:
        name = parameters[np.flatnonzero(row)[0]].name
        raise InputError(
            f"Cannot test '{text}': '{name}' is fixed, and not estimated. Leave it out of the "
            "hypothesis, or fit without fixing it."
        )
    values = np.array([each.fixed for each in parameters if each.fixed is not None], float)
    return np.where(held, 0, matrix), null - matrix[:, held] @ values


def _read_matrix(given: Any, null: Any, index: ParameterIndex) -> tuple[Floats, Floats]:
    count = len(index.parameters)
    betas = sum(parameter.kind == "beta" for parameter in index.parameters)
    try:
        matrix = np.atleast_2d(np.asarray(given, dtype=float))
        null = np.asarray(0.0 if null is None else null, dtype=float).ravel()
    except (TypeError, ValueError):
        raise InputError(
            "A hypothesis is text such as 'beta11 = 0', a list of such, or a matrix of numbers."
        ) from None
    if isinstance(given, pd.DataFrame) and not isinstance(given.columns, pd.RangeIndex):
        matrix = matrix @ unit_rows([index.find(name) for name in given.columns], count)
    if matrix.ndim != 2 or matrix.shape[1] not in (count, betas):
        raise InputError(
            f"The hypothesis matrix has the shape {matrix.shape}. It needs a column for each of "
            f"the {count} parameters, or for each of the {betas} regression coefficients."
        )
    if len(null) not in (1, len(matrix)):
        raise InputError(f"The hypothesis has {len(matrix)} rows, but {len(null)} values in rhs.")
    return np.pad(matrix, [(0, 0), (0, count - matrix.shape[1])]), np.resize(null, len(matrix))


def _independent_rows(matrix: Floats, null: Floats, text: str) -> list[int]:
    if not (np.isfinite(matrix).all() and np.isfinite(null).all()):
        raise InputError(f"The hypothesis '{text}' holds a missing or infinite number.")
    given = np.abs(np.append(matrix, null))
    if given.max(initial=0) > 1e140 or given[given > 0].min(initial=1) < 1e-140:
        raise InputError(f"The hypothesis '{text}' holds a number too large or small to use.")
    # Equal column sizes keep a parameter with tiny units from looking like rounding error.
    sizes = np.abs(matrix).max(axis=0, initial=0)
    matrix = matrix[:, sizes > 0] / sizes[sizes > 0]
    basis, values = np.zeros_like(matrix), np.zeros(len(matrix))
    kept: list[int] = []
    for number, (row, value) in enumerate(zip(matrix, null, strict=True)):
        known, rank = basis[: len(kept)], len(kept)
        weights = known @ row
        weights += known @ (row - weights @ known)
        rest, left = row - weights @ known, value - weights @ values[:rank]
        length = np.linalg.norm(rest)
        if length > 1e-10 * np.linalg.norm(row):
            basis[rank], values[rank] = rest / length, left / length
            kept.append(number)
        elif abs(left) > 1e-9 * (abs(value) + np.linalg.norm(row) * np.linalg.norm(values)):
            raise InputError(
                f"The hypothesis '{text}' is contradictory: its restriction {number + 1} cannot "
                "hold together with those before it. Remove or correct it."
            )
    if not kept:
        raise InputError(f"The hypothesis '{text}' restricts no parameter.")
    return kept


def _read_text(text: str, index: ParameterIndex) -> list[Floats]:
    """Rows of coefficients and then a constant, each of which the text says is zero."""
    sides = re.split("==?", _with_placeholders(text, index))
    try:
        trees = [parse(side) for side in sides]
    except InputError:
        raise InputError(
            f"Cannot read the hypothesis {text!r}. Write it as in '2*beta11 - beta21 = 0.5'."
        ) from None
    with np.errstate(all="ignore"):  # a number that overflows is refused later
        forms = [_linear_form(tree, len(index.parameters), text) for tree in trees]
        return [forms[0] - other for other in forms[1:]] or forms


def _with_placeholders(text: str, index: ParameterIndex) -> str:
    """Replace each name by p<position>. Names hold any characters, so the longest match wins."""
    spellings = {re.sub(r", ", ",", name): name for name in index.positions}
    spellings |= {f"`{name}`": name for name in index.positions}
    spellings |= {name: name for name in index.positions}
    by_length = sorted((each for each in spellings if each in text), key=len, reverse=True)
    parts, position = [], 0
    while position < len(text):
        number = _NUMBER.match(text, position)
        found = next((each for each in by_length if _is_at(text, position, each)), "")
        if found and not (number and len(number[0]) >= len(found)):
            token, part = found, f" p{index.find(spellings[found])} "
        elif number or text[position] in "=+-*/^()" or text[position].isspace():
            token = part = number[0] if number else text[position]
        elif text[position] in "<>!":
            raise InputError(f"The hypothesis {text!r} must be an equality, written with '='.")
        else:
            word = _WORD.match(text, position)
            name = word[0] if word else text[position]
            if re.match(r"(log\w*|exp|sqrt|abs)\(", name) and any(n in name for n in by_length):
                raise _nonlinear(text)
            index.find(name.rstrip(")") if "(" not in name else name)
            raise InputError(f"Cannot read the hypothesis {text!r} at {name!r}.")
        parts.append(part)
        position += len(token)
    return "".join(parts)


def _is_at(text: str, position: int, name: str) -> bool:
    following = text[position + len(name) :][:1]
    return text.startswith(name, position) and (following.isspace() or following in "=+-*/^)<>!")


def _nonlinear(text: str) -> InputError:
    return InputError(
        f"The hypothesis {text!r} is not linear. Use only sums of parameters times numbers: for "
        "'a / b = 2', write 'a = 2*b'."
    )


def _linear_form(node: Node, count: int, text: str) -> Floats:
    form = np.zeros(count + 1)
    if isinstance(node, Name):
        form[int(node.name[1:])] = 1
        return form
    if isinstance(node, Constant):
        form[-1] = node.value
        return form
    args = [_linear_form(arg, count, text) for arg in node.args]
    is_number = [not arg[:-1].any() for arg in args]
    match node.function, args, is_number:
        case "(" | "+", _, _:
            return sum(args, form)
        case "-", [*first, last], _:
            return sum(first, form) - last
        case "*", [left, right], [True, _]:
            return left[-1] * right
        case "*", [left, right], [_, True]:
            return left * right[-1]
        case "/", [left, right], [_, True]:
            if right[-1] == 0:
                raise InputError(f"The hypothesis {text!r} divides by zero.")
            return left / right[-1]
        case "^", [left, right], [True, True]:
            form[-1] = left[-1] ** right[-1]
            return form
    raise _nonlinear(text)
