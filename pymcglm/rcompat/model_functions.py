"""The three parts of a McGLM as R exports them: the link, the variance and the matrix predictor."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from pymcglm._errors import InputError, check_choice, suggests_keywords
from pymcglm.design.links import LINKS
from pymcglm.moments.model.variances import VARIANCES
from pymcglm.rcompat.matrix_lists import as_sparse, flattened

_VARIANCES = {"power": "tweedie", "binomialP": "binomialP", "binomialPQ": "binomialPQ"}


class RList(dict[str, Any]):
    """R's named list: x["mu"] and x.mu are both R's x$mu."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]


def _for_each_row(values: Any, count: int, name: str) -> np.ndarray:
    if (numbers := np.ravel(values).astype(float)).size not in (1, count):
        raise InputError(f"{name} has {numbers.size} values. Give one, or one for each of {count}.")
    return numbers


@suggests_keywords
def mc_link_function(beta: Any, X: Any, offset: Any = None, link: str = "identity") -> RList:
    """mu = g^-1(X beta + offset), and D = d mu / d beta."""
    check_choice("link", link, list(LINKS))
    matrix = as_sparse(X).toarray()
    if matrix.ndim != 2 or matrix.shape[1] != np.size(beta):
        raise InputError(f"X has the shape {matrix.shape}, but beta has {np.size(beta)} values.")
    eta = matrix @ np.ravel(beta).astype(float)
    eta += 0 if offset is None else _for_each_row(offset, len(eta), "offset")
    mean = eta**2 if link == "sqrt" else LINKS[link].mean(eta)  # R squares a negative eta too
    return RList(mu=mean, D=LINKS[link].slope(eta)[:, None] * matrix)


@suggests_keywords
def mc_variance_function(
    mu: Any,
    power: Any,
    Ntrial: Any = 1,
    variance: str = "power",
    inverse: bool = False,
    derivative_power: bool = False,
    derivative_mu: bool = False,
) -> RList:
    """V^1/2 or its inverse, as a diagonal matrix, and its derivatives, under R's names."""
    check_choice("variance", variance, list(_VARIANCES))
    own = VARIANCES[_VARIANCES[variance]]
    mean, powers = np.ravel(mu).astype(float), np.ravel(power).astype(float)
    if len(powers) != len(own.bases):
        raise InputError(f"The {variance} variance takes {len(own.bases)} of power, not {power!r}.")
    if ((mean <= own.lower) | (mean >= own.upper)).any():
        raise InputError(f"The {variance} variance needs {own.lower:g} < mu < {own.upper:g}.")
    given = own.binomial and Ntrial is not None
    trials = _for_each_row(Ntrial, len(mean), "Ntrial") if given else 1.0
    name, exponent = ("V_inv_sqrt", -0.5) if inverse else ("V_sqrt", 0.5)
    root = (own.product(mean, powers) / trials) ** exponent
    result = RList({name: sparse.diags_array(root, format="csr")})
    if derivative_power:
        for label, base in zip(["power"] if len(powers) == 1 else "pq", own.bases, strict=True):
            slope = exponent * root * np.log(base.value(mean))
            result[f"D_{name}_{label}"] = sparse.diags_array(slope, format="csr")
    if derivative_mu:
        result[f"D_{name}_mu"] = exponent * root * own.log_slope(mean, powers)
    return result


@suggests_keywords
def mc_matrix_linear_predictor(tau: Any, Z: Sequence[Any]) -> sparse.csr_array:
    """The sum of tau[d] Z[d]."""
    matrices = [as_sparse(each) for each in flattened(Z)]
    taus = np.ravel(tau).astype(float)
    if len(taus) != len(matrices) or len({each.shape for each in matrices}) != 1:
        raise InputError(
            f"There are {len(taus)} taus and {len(matrices)} matrices. Give a tau for each matrix, "
            "and matrices of one size."
        )
    terms = [weight * matrix for weight, matrix in zip(taus, matrices, strict=True)]
    return sparse.csr_array(sum(terms[1:], terms[0]))
