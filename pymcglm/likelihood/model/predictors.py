"""The predictor of a location or a dispersion, linear or not, with its derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymcglm._arrays import Floats, Ints
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.linear import LinearPredictor, total_offset
from pymcglm.design.syntax import Node
from pymcglm.likelihood.model.symbolic import Expression, Jet

Rows = Ints | slice


@dataclass(frozen=True)
class Linear:
    """`index` places its working coefficients among the model's parameters."""

    index: Ints
    source: LinearPredictor

    def needs(self) -> list[Node]:
        return [*self.source.design.predictor.variables, *self.source.offsets]

    def jet(self, theta: Floats, rows: Rows = slice(None)) -> Jet:
        basis, offset = self.source.basis[rows], self.source.offset
        value = basis @ theta[self.index]
        return Jet(value if offset is None else value + offset[rows], basis)

    def on(self, evaluator: Evaluator, rows: Ints) -> "Linear":
        own = self.source
        basis = own.design.matrix(evaluator, rows) @ own.transform
        offset = total_offset(own.offsets, evaluator, rows)
        return replace(self, source=replace(own, basis=basis, offset=offset))


@dataclass(frozen=True)
class Nonlinear:
    index: Ints
    expression: Expression
    inputs: Sequence[Floats] = ()
    size: int = 0

    def needs(self) -> list[Node]:
        return self.expression.inputs

    def jet(self, theta: Floats, rows: Rows = slice(None)) -> Jet:
        size = len(range(self.size)[rows]) if isinstance(rows, slice) else len(rows)
        return self.expression.jet(list(theta[self.index]), [x[rows] for x in self.inputs], size)

    def on(self, evaluator: Evaluator, rows: Ints) -> "Nonlinear":
        role = "a part of a nonlinear formula"
        inputs = [evaluator.numbers(node, rows, role) for node in self.needs()]
        return replace(self, inputs=inputs, size=len(rows))


Part = Linear | Nonlinear


def through(jet: Jet, value: Floats, slope: Floats, bend: Floats) -> Jet:
    """The chain rule, for a function of the predictor."""
    hessian = None if jet.hessian is None else slope[:, None, None] * jet.hessian
    if bend.any():
        outer = (bend[:, None] * jet.gradient)[:, :, None] * jet.gradient[:, None]
        hessian = outer if hessian is None else hessian + outer
    return Jet(value, slope[:, None] * jet.gradient, hessian)


def spread(gradient: Floats, index: Ints, size: int) -> Floats:
    """A gradient in a part's own parameters, as one in all the model's."""
    whole = np.zeros((len(gradient), size))
    whole[:, index] = gradient
    return whole
