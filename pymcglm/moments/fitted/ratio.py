"""The pseudo-likelihood ratio, W = 2 (l(estimate) - l(restricted estimate))."""

from dataclasses import replace

import numpy as np

from pymcglm._errors import InputError
from pymcglm.moments.estimator.information import solve_information
from pymcglm.moments.estimator.pseudo_likelihood import anchor_at
from pymcglm.moments.estimator.restriction import Restriction
from pymcglm.moments.estimator.system import Equations, System
from pymcglm.moments.solver.attempt import Control, search
from pymcglm.moments.solver.feasible import feasible_point
from pymcglm.moments.solver.fit import FittedModel, blas_for

_CONTROL = Control(tol=1e-4)  # W errs by the square of this
_NO_INFORMATION = 1e-24  # as a share of that at the estimate


class SingularNull(InputError):
    """The hypothesis leaves no covariance that is positive definite."""


def why_no_ratio(fitted: FittedModel) -> str | None:
    batched = fitted.batched
    if batched.statement.convention == "r" and len(batched.model.outcomes) > 1:
        return (
            "R's convention does not keep to the true derivatives between responses, so it has no "
            "pseudo-likelihood to compare. Fit with convention='exact'."
        )
    return fitted.failure and f"the fit did not converge. {fitted.failure}"


class Profile:
    """The pseudo-likelihood about one fit, to be maximised under hypotheses."""

    def __init__(self, fitted: FittedModel) -> None:
        if reason := why_no_ratio(fitted):
            raise InputError(f"There is no ratio test, because {reason}")
        self.fitted, self.top = fitted, fitted.equations
        system, top = fitted.batched.system, self.top
        self.anchor = anchor_at(top.theta, top.beta_information, top.sums, system.layout)
        self.system = replace(system, anchor=self.anchor)
        # The fit is itself only so near its root, and a restricted one need come no nearer.
        self.control = replace(_CONTROL, tol=max(_CONTROL.tol, fitted.path[-1, 0]))

    def maximum(self, null: Restriction, label: str, near: Equations | None = None) -> Equations:
        """The restricted estimate, sought from the fit or from a point `near` it."""
        system = replace(self.system, restriction=self.system.restriction & null)
        with blas_for(system.census):
            first = feasible_point(system, near or self.top)
            if first is None:
                raise SingularNull(
                    f"Cannot test '{label}': under it the covariance is singular, or not positive "
                    "definite, whatever the other parameters. A variance must stay above 0, and a "
                    "rho inside (-1, 1)."
                )
            self._check_identified(system, first, label)
            batched = replace(self.fitted.batched, system=system)
            tried = search(batched, first, self.control, lambda distance: None)
        if tried.cause is not None:
            raise InputError(f"The fit under '{label}' did not converge. {tried.cause.text}")
        return tried.solution.equations

    def statistic(self, restricted: Equations, label: str) -> float:
        ratio = self._deviance(restricted) - self._deviance(self.top)
        if ratio < -(10 * self.control.tol**2 + 1e-12 * abs(self.top.deviance)):
            raise InputError(
                f"The pseudo-likelihood is higher under '{label}' than at the estimate, which is "
                "then only a local maximum. Refit from other start values."
            )
        return max(ratio, 0.0)

    def _deviance(self, point: Equations) -> float:
        """-2 l."""
        layout = self.system.layout
        score, precision = point.psi[: layout.betas], np.linalg.inv(layout.correlation(point.theta))
        profiled = point.deviance - float(score @ solve_information(point.beta_information, score))
        return profiled + self.system.correct * self.anchor.penalty(point.sums, layout, precision)

    def _check_identified(self, system: System, first: Equations, label: str) -> None:
        """A tau of zero can leave a power with nothing to act on."""
        there, here = (np.diag(each.lambda_information) for each in (first, self.top))
        layout = system.layout
        is_lost = (there < _NO_INFORMATION * here) & system.free(first.theta).any(axis=1)
        is_lost &= ~system.restriction.matrix[:, layout.betas :].any(axis=0)
        for position in np.flatnonzero(is_lost):
            name = self.fitted.batched.parameters[layout.betas + position].name
            raise InputError(
                f"Under '{label}', '{name}' has no effect on the fit, so the ratio is not "
                "chi-square. Fix that parameter, and test again."
            )
