"""Every use of formulaic: its term algebra, contrast codings and polynomial basis.

Its parser and evaluator are not used, because they read Python where we must read R.
"""

import functools
from typing import Any

import numpy as np
from formulaic.parser import DefaultOperatorResolver
from formulaic.parser.types import Factor, OrderedSet, Term
from formulaic.transforms import contrasts, poly

from pymcglm._arrays import Floats

# A term is the set of its variables' numbers.
Terms = list[frozenset[int]]

_OPERATORS = {
    operator.symbol: operator
    for operator in DefaultOperatorResolver().operators
    if operator.arity == 2
}
_CODINGS = {
    "contr.treatment": contrasts.TreatmentContrasts,
    "contr.SAS": contrasts.SASContrasts,
    "contr.sum": contrasts.SumContrasts,
    "contr.helmert": contrasts.HelmertContrasts,
    "contr.poly": contrasts.PolyContrasts,
}
CONTRASTS = tuple(_CODINGS)


def combine_terms(symbol: str, left: Terms, right: Terms) -> Terms:
    """Apply one of the operators + - * / : to two lists of terms."""
    operands = [
        OrderedSet(Term([Factor(str(number)) for number in term]) for term in terms)
        for terms in (left, right)
    ]
    combined: Any = _OPERATORS[symbol].to_terms(*operands)
    return [frozenset(int(factor.expr) for factor in term.factors) for term in combined]


@functools.lru_cache(maxsize=32)
def coding_matrix(contrast: str, levels: int) -> Floats:
    """The read-only (levels, levels - 1) matrix of a named contrast."""
    coding = _CODINGS[contrast]().get_coding_matrix(list(range(levels)), reduced_rank=True)
    matrix = np.array(coding, dtype=float)
    matrix.flags.writeable = False
    return matrix


def orthogonal_polynomials(x: Floats, degree: int, state: dict[str, Any]) -> Floats:
    """R's poly(); `state` keeps the recurrence, for new data."""
    return np.array(poly(x, degree, _state=state), dtype=float)
