"""R's goodness-of-fit measures and score information criteria."""

from collections.abc import Sequence
from dataclasses import astuple
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymcglm._errors import InputError, suggests_keywords
from pymcglm.api.mcglm_result import McGLMResult
from pymcglm.inference.wald import wald
from pymcglm.moments.fitted.covariance_choice import CovarianceChoice
from pymcglm.moments.fitted.criteria import Criteria, criteria
from pymcglm.moments.fitted.score import one_step
from pymcglm.rcompat.accessors import from_one, show
from pymcglm.rcompat.matrix_lists import flattened
from pymcglm.rcompat.tables import usable
from pymcglm.structures.related import Known

Fits = McGLMResult | Sequence[McGLMResult]


def _criteria(object: Fits) -> Criteria:
    """A list of fits counts as one model in which they are independent."""
    fits = [usable(fit) for fit in (object if isinstance(object, list | tuple) else [object])]
    parts = [criteria(fit._fitted, weighted=False) for fit in fits]
    k, ploglik, paic, _, pklic, _ = np.sum([astuple(part) for part in parts], axis=0)
    sizes = [fit._fitted.batched.census.observed.sum() for fit in fits]
    squares = sum(p.ess * (n - p.parameters) for p, n in zip(parts, sizes, strict=True))
    pbic = k * np.log(sum(sizes)) - 2 * ploglik
    return Criteria(int(k), ploglik, paic, pbic, pklic, squares / (sum(sizes) - k))


def reported(name: str, value: float, verbose: bool) -> dict[str, float]:
    show(f"{name} {value:.6g}", verbose)
    return {name: float(value)}


@suggests_keywords
def plogLik(object: Fits, verbose: bool = True) -> dict[str, float]:
    """The Gaussian log-density of the residuals, and the number of parameters."""
    own = _criteria(object)
    return reported("plogLik", own.ploglik, verbose) | {"df": own.parameters}


@suggests_keywords
def pAIC(object: Fits, verbose: bool = True) -> dict[str, float]:
    """2 k - 2 plogLik."""
    return reported("pAIC", _criteria(object).paic, verbose)


@suggests_keywords
def pBIC(object: Fits, verbose: bool = True) -> dict[str, float]:
    """k log(N R) - 2 plogLik."""
    return reported("pBIC", _criteria(object).pbic, verbose)


@suggests_keywords
def pKLIC(object: Fits, verbose: bool = True) -> dict[str, float]:
    """-2 plogLik - 2 tr(S^-1 V)."""
    return reported("pKLIC", _criteria(object).pklic, verbose)


@suggests_keywords
def ESS(object: Fits, verbose: bool = True) -> dict[str, float]:
    """r' C^-1 r / (N R - k)."""
    return reported("ESS", _criteria(object).ess, verbose)


@suggests_keywords
def gof(object: Fits) -> pd.DataFrame:
    """plogLik, Df, pAIC, pKLIC and pBIC, in one row."""
    own = _criteria(object)
    row = [own.ploglik, own.parameters, own.paic, own.pklic, own.pbic]
    return pd.DataFrame([row], columns=["plogLik", "Df", "pAIC", "pKLIC", "pBIC"])


def _sic_row(
    fit: McGLMResult, addition: Any, r: int, before: int, penalty: float
) -> dict[str, Any]:
    estimates, contrast = one_step(fit._fitted, CovarianceChoice(), addition, [r], uncorrected=True)
    test = wald(estimates, contrast, False, str(addition))
    total = before + test["df"]
    return {
        "SIC": penalty * total - test["statistic"],
        "df": test["df"],
        "df_total": total,
        "Tu": test["statistic"],
        "Chisq": special.chdtri(test["df"], 0.05),
    }


@suggests_keywords
def mc_sic(
    object: McGLMResult,
    scope: str | Sequence[str],
    data: Any = None,
    response: int = 1,
    penalty: float = 2,
    weights: Any = None,
) -> pd.DataFrame:
    """The score information criterion for adding each of `scope` to a response's formula.

    The fit keeps its data and its weights, so `data` and `weights` are not read.
    """
    fit, terms = usable(object), [scope] if isinstance(scope, str) else list(scope)
    (r,) = from_one(response, len(fit._responses()), "response")
    before = len(fit._estimates.means[r].predictor.names)
    table = pd.DataFrame([_sic_row(fit, term, r, before, penalty) for term in terms])
    table.insert(1, "Covariates", terms)
    return table


@suggests_keywords
def mc_sic_covariance(
    object: McGLMResult,
    scope: Sequence[Any],
    idx: Any,
    data: Any = None,
    penalty: float = 2,
    response: int = 1,
    weights: Any = None,
) -> pd.DataFrame:
    """The same for adding matrices; those with equal `idx` are added together."""
    fit, groups, scope = usable(object), np.ravel(idx), flattened(scope)
    if len(groups) != len(scope):
        raise InputError(f"scope has {len(scope)} matrices, but idx has {len(groups)} entries.")
    (r,) = from_one(response, len(fit._responses()), "response")
    before = len(fit._fitted.batched.model.outcomes[r].components)
    additions = [
        Known([scope[j] for j in np.flatnonzero(groups == g).tolist()]) for g in np.unique(groups)
    ]
    return pd.DataFrame([_sic_row(fit, each, r, before, penalty) for each in additions])
