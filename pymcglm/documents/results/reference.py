"""The one covariance and reference distribution that a report uses throughout."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymcglm._errors import InputError
from pymcglm.documents.results.options import Options
from pymcglm.fit_protocol import Fit, MomentFit, is_moment_fit
from pymcglm.inference.wald import uses_f

_LARGE_DF, _LARGE_DF_FOR_EACH = 1000, 20  # with as many df for error, F and chi-square agree
_MOST_WORK = 3e8  # (dispersions x coefficients)^2, which is about a second of the adjustment


@dataclass(frozen=True)
class Reference:
    fit: Fit
    test: str  # "F" or "chisq"
    large: bool = False
    why_not_kr: str = ""

    @property
    def use_f(self) -> bool:
        return self.test == "F"


def choose_reference(fit: Any, options: Options, chose_cov: bool = False) -> Reference:
    """Kenward and Roger's F, unless the user chose otherwise, or it is not needed or possible."""
    estimates = fit._estimates
    if options.classical or uses_f(estimates, options.test):
        return Reference(fit, "F")
    if options.test is not None or not is_moment_fit(fit) or fit._choice.robust:
        return Reference(fit, "chisq")
    if _is_large(fit):
        return Reference(fit, "chisq", large=True)
    if chose_cov:
        return Reference(fit, "F" if estimates.exact_f else "chisq")
    # The residual df cost nothing; other df need the sums of Kenward and Roger's method.
    plain = "F" if estimates.reference.label == "the residual df" else "chisq"
    if not fit.converged:
        return Reference(fit, plain)
    betas = fit._fitted.batched.layout.betas
    if float((len(estimates.values) - betas) * betas) ** 2 > _MOST_WORK:
        why = "With so many parameters it is slow, and is made only on request (--cov kr)."
        return Reference(fit, plain, why_not_kr=why * (not estimates.exact_f))
    try:
        return Reference(fit.with_cov("kr"), "F")
    except InputError as error:
        why = str(error)
    try:
        fit.tidy(test="F")
    except (InputError, np.linalg.LinAlgError):
        return Reference(fit, plain, why_not_kr=why)
    return Reference(fit, "F", why_not_kr=why)


def _is_large(fit: MomentFit) -> bool:
    estimates = fit._estimates
    if (caution := estimates.caution) is None:
        return False
    enough = max(_LARGE_DF, _LARGE_DF_FOR_EACH * caution.covers)
    if estimates.used < enough:
        return False
    # A coefficient of a rare level has the df of the variance that it rests on, so each counts.
    return bool(caution.df(estimates.jacobian[: caution.covers]).min() >= enough)
