"""Exact derivatives of an R expression in its parameters.

sympy receives a tree built from listed functions and our own symbols, never the user's text.
"""

import functools
import itertools
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from pymcglm._arrays import Bools, Floats
from pymcglm._errors import InputError, unknown
from pymcglm.design.syntax import Call, Constant, Name, Node, deparse, names_in


@dataclass(frozen=True)
class Jet:
    """Values (n,), gradients (n, k) and Hessians (n, k, k); None where the Hessian is zero."""

    value: Floats
    gradient: Floats
    hessian: Floats | None = None


@dataclass(frozen=True)
class Expression:
    node: Node
    parameters: tuple[str, ...]

    @property
    def inputs(self) -> list[Node]:
        """The largest parts that hold no parameter. They are computed from the data as usual."""
        return _compile(self.node, self.parameters)[0]

    def intercepts(self) -> Bools:
        """Marks one parameter or two that together shift the curve, as two asymptotes do."""
        slopes, marks = _compile(self.node, self.parameters)[2], np.arange(len(self.parameters))
        for chosen in [*itertools.combinations(marks, 1), *itertools.combinations(marks, 2)]:
            if sum(slopes[j] for j in chosen) == 1:
                return np.isin(marks, chosen)
        return marks < 0

    def jet(self, parameters: Sequence[Any], inputs: Sequence[Floats], size: int) -> Jet:
        function, count = _compile(self.node, self.parameters)[1], len(self.parameters)

        def table(columns: Sequence[Floats]) -> Floats:
            result = np.empty((1 + count + count * (count + 1) // 2, size))
            with np.errstate(all="ignore"):
                for row, values in zip(result, function(*parameters, *columns), strict=True):
                    row[:] = values
            return result

        rows = table(inputs)
        if not np.isfinite(rows).all():
            # x^b has finite derivatives at x = 0, but their formulas hold 0 * log(0).
            limits = table([np.where(column == 0, 1e-70, column) for column in inputs])
            rows = np.where(np.isfinite(rows) | ~np.isfinite(rows[0]), rows, limits)
        hessian = np.empty((size, count, count))
        first, second = np.triu_indices(count)
        hessian[:, first, second] = hessian[:, second, first] = rows[count + 1 :].T
        return Jet(rows[0], rows[1 : count + 1].T, hessian)


def _polygamma(order: int, x: Floats) -> Floats:
    # scipy takes time in proportion to a negative argument, and so can hang.
    return special.polygamma(order, np.where(x < -1e3, np.nan, x))


def _functions(sympy: Any) -> dict[tuple[str, int], Any]:
    names = (
        "exp",
        "log",
        "sqrt",
        "sin",
        "cos",
        "tan",
        "sinh",
        "cosh",
        "tanh",
        "asin",
        "acos",
        "atan",
    )

    class plogis(sympy.Function):
        # 1 / (1 + exp(-x)) would overflow in its derivatives.
        def fdiff(self, argindex: int = 1) -> Any:
            return plogis(self.args[0]) * plogis(-self.args[0])

    unary = {name: getattr(sympy, name) for name in names} | {
        **dict.fromkeys(["(", "I", "+"], lambda x: x),
        "-": operator.neg,
        "log2": lambda x: sympy.log(x, 2),
        "log10": lambda x: sympy.log(x, 10),
        "log1p": lambda x: sympy.log(1 + x),
        "expm1": lambda x: sympy.exp(x) - 1,
        "plogis": plogis,
        "pnorm": lambda x: sympy.erfc(-x / sympy.sqrt(2)) / 2,
        "gamma": sympy.gamma,
        "lgamma": sympy.loggamma,
    }
    binary = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
    binary |= {"^": operator.pow, "log": sympy.log}
    return {(name, 1): f for name, f in unary.items()} | {
        (name, 2): f for name, f in binary.items()
    }


@functools.lru_cache(maxsize=128)
def _compile(node: Node, parameters: tuple[str, ...]) -> tuple[list[Node], Any, list[Any]]:
    import sympy

    functions = _functions(sympy)
    # Were they declared real, sqrt(a^2) would become abs(a), whose derivatives numpy lacks.
    symbols = {name: sympy.Symbol(f"p{j}") for j, name in enumerate(parameters)}
    inputs: dict[Node, Any] = {}

    def convert(part: Node) -> Any:
        if isinstance(part, Name) and part.name in symbols:
            return symbols[part.name]
        if (
            isinstance(part, Constant)
            and isinstance(part.value, float | bool)
            and part.value in range(10)
        ):
            return sympy.Integer(int(part.value))  # so that x^2 differentiates to a polynomial
        if not isinstance(part, Call) or not symbols.keys() & set(names_in(part)):
            return inputs.setdefault(part, sympy.Symbol(f"x{len(inputs)}", real=True))
        if part.function == "ifelse" and len(part.args) == 3:
            test, yes, no = map(convert, part.args)
            if not test.free_symbols & set(symbols.values()):
                return sympy.Piecewise((yes, sympy.Ne(test, 0)), (no, True))
        if (part.function, len(part.args)) not in functions or part.keywords:
            smooth = sorted({name for name, _ in functions if name[0].isalpha()})
            raise InputError(
                f"'{deparse(part)}' cannot be differentiated in its parameters. "
                + unknown("smooth function", part.function, smooth)
            )
        return functions[part.function, len(part.args)](*map(convert, part.args))

    expression, variables = convert(node), list(symbols.values())
    if expression.has(sympy.zoo, sympy.nan, sympy.I):
        raise InputError(f"'{deparse(node)}' is undefined. Check for a division by zero.")
    gradient = [expression.diff(variable) for variable in variables]
    hessian = [gradient[j].diff(other) for j in range(len(variables)) for other in variables[j:]]
    modules = [{"plogis": special.expit, "polygamma": _polygamma}, "scipy", "numpy"]
    arguments = [*variables, *inputs.values()]
    names = sympy.numbered_symbols("c")
    function = sympy.lambdify(
        arguments, [expression, *gradient, *hessian], modules, cse=lambda e: sympy.cse(e, names)
    )
    return list(inputs), function, gradient
