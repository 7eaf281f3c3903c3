"""The pseudo-likelihood ratio, W = 2 (l(estimate) - l(restricted estimate))."""

from dataclasses import replace

import numpy as np

from pymcglm._arrays import Floats
from pymcglm._errors import InputError
from pymcglm._implicit import AnyMatrix
from pymcglm.moments.estimator.batched import BatchedModel
from pymcglm.moments.estimator.information import invert_within, solve_information
from pymcglm.moments.estimator.pseudo_likelihood import anchor_at
from pymcglm.moments.estimator.restriction import Restriction, holding
from pymcglm.moments.estimator.system import Equations, System
from pymcglm.moments.solver.attempt import Control, search
from pymcglm.moments.solver.boundary import singular_direction
from pymcglm.moments.solver.diagnosis import Cause, diagnose
from pymcglm.moments.solver.feasible import feasible_point
from pymcglm.moments.solver.fit import FittedModel, blas_for
from pymcglm.structures.correlations import Ends

_CONTROL = Control(tol=1e-4)  # W errs by the square of this
_NO_INFORMATION = 1e-24  # as a share of that at the estimate
_FLAT = 1e-11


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


def nonlinear_parameters(batched: BatchedModel) -> dict[int, Ends]:
    """The position of each parameter of a nonlinear term, and the open ends of its range."""
    return {
        position: {} if k < places.variances else places.correlation.ends()
        for positions, places in batched.nonlinear_terms()
        for k, position in enumerate(positions.tolist())
    }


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
            end, cause = self._climb(replace(self.fitted.batched, system=system), first)
        if cause is None:
            return end
        if near is not None:
            return self.maximum(null, label)
        raise InputError(f"The fit under '{label}' did not converge. {cause.text}")

    def idle(self, null: Restriction) -> list[tuple[int, float]]:
        """The parameters of nonlinear terms that the null leaves undetermined, with their values.

        Without its variance a term has no range, and without its range it is one more Identity.
        """
        candidates = list(nonlinear_parameters(self.fitted.batched))
        system = replace(self.system, restriction=self.system.restriction & null)
        with blas_for(system.census):
            first = feasible_point(system, self.top) if candidates else None
        if first is None:
            return []
        layout, restriction = system.layout, system.restriction
        held: list[tuple[int, float]] = []
        values, units = layout.reported(first.theta), np.diag(self.top.lambda_information) ** -0.5

        def flat_directions(free: AnyMatrix) -> int:
            axes = np.linalg.qr(free / units[:, None])[0] * units[:, None]
            return int(np.sum(np.linalg.eigvalsh(axes.T @ first.lambda_information @ axes) < _FLAT))

        for position in reversed(candidates):
            free = restriction.free(layout, first.theta)
            if free[position - layout.betas].any() and (before := flat_directions(free)):
                more = restriction & holding([(position, values[position])], layout.size)
                if flat_directions(more.free(layout, first.theta)) < before:
                    restriction, held = more, [*held, (position, values[position])]
        return held

    def _climb(self, batched: BatchedModel, first: Equations) -> tuple[Equations, Cause | None]:
        """REML stays finite where only a mean's variance vanishes, so its peak can be there."""
        tried = search(batched, first, self.control, lambda distance: None)
        if tried.cause is not None and tried.cause.kind == "boundary":
            again = search(batched, tried.solution.equations, self.control, lambda distance: None)
            tried = again if again.solution.stop == "converged" else tried
        end = tried.solution.equations
        if tried.solution.stop != "converged":
            return end, tried.cause
        # On the boundary every step is short in standard errors, whichever way it points.
        normal = singular_direction(batched.system, self.top, end, unless_root=True)
        if normal is None or self._falls_inwards(batched.system, end, normal):
            return end, None
        return end, diagnose(batched, self.top, tried.solution)

    def _falls_inwards(self, system: System, end: Equations, normal: Floats) -> bool:
        betas, move = system.layout.betas, np.zeros_like(normal)
        free = system.free(end.theta, powers=False)
        move[betas:] = invert_within(end.lambda_information, free) @ normal[betas:] / 2
        sides = [side for step in (move, -move) if (side := system.evaluate(end.theta + step))]
        if len(sides) < 2:
            return False
        inner = min(sides, key=lambda side: side.lambda_information.diagonal().sum())
        return self._deviance(inner) > self._deviance(end)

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
        score, precision = point.psi[: layout.betas], layout.precision(point.theta)
        profiled = point.deviance - float(score @ solve_information(point.beta_information, score))
        return profiled + self.system.correct * self.anchor.penalty(point.sums, layout, precision)

    def _check_identified(self, system: System, first: Equations, label: str) -> None:
        """A tau of zero can leave a power with nothing to act on."""
        there, here = (np.diag(each.lambda_information) for each in (first, self.top))
        layout = system.layout
        is_lost = there < _NO_INFORMATION * here
        is_lost[is_lost] = system.free(first.theta)[is_lost].any(axis=1)
        is_lost &= ~system.restriction.matrix[:, layout.betas :].any(axis=0)
        for position in np.flatnonzero(is_lost):
            name = self.fitted.batched.parameters[layout.betas + position].name
            raise InputError(
                f"Under '{label}', '{name}' has no effect on the fit, so the ratio is not "
                "chi-square. Fix that parameter, and test again."
            )
