"""Covariance links: from the taus and the matrices Z to Omega and its derivatives."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from pymcglm._arrays import Floats
from pymcglm.moments import stacks

Derivatives = tuple[Floats, list[Floats]]


@dataclass(frozen=True)
class CovarianceLink:
    """`omega` takes the matrix predictor (m, m, B) and its derivatives, the matrices Z."""

    name: str
    omega: Callable[[Floats, list[Floats]], Derivatives]
    of_variance: Callable[[float], float]  # the link itself, for a multiple of the identity
    degree: int  # scaling the taus by c scales Omega by c^degree; 0 if there is no such rule


def _identity(predictor: Floats, matrices: list[Floats]) -> Derivatives:
    return predictor, matrices


def _inverse(predictor: Floats, matrices: list[Floats]) -> Derivatives:
    omega = stacks.invert(predictor)
    return omega, [-stacks.sandwich(omega, matrix) for matrix in matrices]


def _exponential(predictor: Floats, matrices: list[Floats]) -> Derivatives:
    values, vectors = stacks.eigen(predictor)
    # Divided differences of exp give the true derivative, also when the Z do not commute.
    larger, gap = np.maximum(values[:, None], values), np.abs(values[:, None] - values)
    divided = np.exp(larger) * special.exprel(-gap)
    back = stacks.transpose(vectors)
    derivatives = [stacks.sandwich(vectors, stacks.sandwich(back, z) * divided) for z in matrices]
    return stacks.multiply(vectors * np.exp(values), back), derivatives


COVARIANCE_LINKS = {
    link.name: link
    for link in [
        CovarianceLink("identity", _identity, lambda variance: variance, 1),
        CovarianceLink("inverse", _inverse, lambda variance: 1 / variance, -1),
        CovarianceLink("expm", _exponential, np.log, 0),
    ]
}
