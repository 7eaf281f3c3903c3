"""The classical MANOVA statistics, where a McGLM is the multivariate linear model."""

import numpy as np

from pymcglm._arrays import Floats
from pymcglm._errors import InputError
from pymcglm.display.table import Table
from pymcglm.inference.estimates import Estimates
from pymcglm.inference.multivariate import STATISTICS, classical_manova
from pymcglm.moments.fitted import rowwise
from pymcglm.moments.fitted.covariance_choice import CovarianceChoice, why_not_linear_model
from pymcglm.moments.solver.fit import FittedModel


def classical_table(
    fitted: FittedModel, choice: CovarianceChoice, estimates: Estimates, kind: int, test: str
) -> Table:
    model, name = fitted.batched.model, STATISTICS[test]
    reason, first = why_not_linear_model(fitted.batched), model.outcomes[0].mean
    if not all(np.array_equal(each.mean.basis, first.basis) for each in model.outcomes):
        reason = reason or "the responses have different predictors"
    if choice.robust:
        reason = reason or "a robust covariance was chosen"
    if reason:
        raise InputError(
            f"The {name} test does not apply, because {reason}. Its distribution holds for "
            "Gaussian responses with one model matrix, independent rows and a constant "
            "covariance. Use the Wald test: test='chisq' or test='F'."
        )
    return classical_manova(estimates, kind, name, *linear_model_sums(fitted))


def linear_model_sums(fitted: FittedModel) -> tuple[Floats, Floats]:
    """The cross-products of the residuals, and of the first response's columns."""

    def compute() -> tuple[Floats, Floats]:
        shards = fitted.shards()
        errors = shards.sum(lambda part: _gram(rowwise.residuals(part, "raw").T))
        return errors, shards.sum(lambda part: _gram(part.batched.model.outcomes[0].mean.basis))

    return fitted.recall("cross-products", compute)


def _gram(columns: Floats) -> Floats:
    return columns.T @ columns
