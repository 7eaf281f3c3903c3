"""The classical MANOVA statistics, where a McGLM is the multivariate linear model."""

import numpy as np

from pymcglm._arrays import Floats
from pymcglm._errors import InputError
from pymcglm.display.table import Table
from pymcglm.inference.effect_size import refusal
from pymcglm.inference.estimates import Estimates
from pymcglm.inference.multivariate import STATISTICS, classical_manova
from pymcglm.moments.fitted import rowwise
from pymcglm.moments.fitted.covariance_choice import CovarianceChoice, why_not_linear_model
from pymcglm.moments.solver.fit import FittedModel


def classical_table(
    fitted: FittedModel, choice: CovarianceChoice, estimates: Estimates, kind: int, test: str
) -> Table:
    name = STATISTICS[test]
    if reason := _why_not_classical(fitted, choice):
        raise InputError(
            f"The {name} test does not apply, because {reason}. Its distribution holds for "
            "Gaussian responses with one model matrix, independent rows and a constant "
            "covariance. Use the Wald test: test='chisq' or test='F'."
        )
    return classical_manova(estimates, kind, name, *linear_model_sums(fitted))


def _why_not_classical(fitted: FittedModel, choice: CovarianceChoice) -> str | None:
    model = fitted.batched.model
    reason, first = why_not_linear_model(fitted.batched), model.outcomes[0].mean
    if not all(np.array_equal(each.mean.basis, first.basis) for each in model.outcomes):
        reason = reason or "the responses have different predictors"
    if choice.robust:
        reason = reason or "a robust covariance was chosen"
    return reason


def variance_shares(fitted: FittedModel, choice: CovarianceChoice) -> Floats:
    """For each response, the variance that its tests use, over its residual mean square."""
    if reason := _why_not_classical(fitted, choice):
        raise refusal(reason)
    errors, gram = linear_model_sums(fitted)
    slots = fitted.batched.layout.slots
    used = np.array([np.sum(fitted.covariance[s.beta, s.beta] * gram) / len(gram) for s in slots])
    return used * (fitted.batched.census.rows - len(gram)) / np.diag(errors)


def linear_model_sums(fitted: FittedModel) -> tuple[Floats, Floats]:
    """The cross-products of the residuals, and of the first response's columns."""

    def compute() -> tuple[Floats, Floats]:
        shards = fitted.shards()
        errors = shards.sum(lambda part: _gram(rowwise.residuals(part, "raw").T))
        return errors, shards.sum(lambda part: _gram(part.batched.model.outcomes[0].mean.basis))

    return fitted.recall("cross-products", compute)


def _gram(columns: Floats) -> Floats:
    return columns.T @ columns
