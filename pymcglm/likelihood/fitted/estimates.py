"""A maximum of the likelihood, in the form that the shared inference takes."""

from collections.abc import Sequence

import numpy as np

from pymcglm._arrays import Floats
from pymcglm.inference.estimates import Caution, Estimates, MeanModel, Reference
from pymcglm.likelihood.fitted.cumulants import expected_information, whitening_axes
from pymcglm.likelihood.model.bound import DISPERSION_PREFIX, BoundModel
from pymcglm.likelihood.model.links import as_mean_link
from pymcglm.likelihood.model.predictors import Linear


def make_estimates(
    bound: BoundModel, theta: Floats, warnings: Sequence[str]
) -> tuple[Estimates, Floats]:
    """The estimates, and the covariance of the working parameters."""
    model = bound.model
    expected = model.scheme.why_no_expansion is None and model.family._has_information
    try:
        with np.errstate(all="ignore"):
            point = None if expected else model.evaluate(theta)
            information = expected_information(model, theta) if point is None else point.curvature
            axes, covariance = whitening_axes(information), np.eye(model.size)
    except (np.linalg.LinAlgError, ValueError):  # only after a failed fit, which says why
        axes, covariance = np.eye(model.size), np.full((model.size, model.size), np.nan)
    residual_df = float(len(bound.rows) - len(model.location.index))
    # A censored row says little about the dispersion.
    error_df = max(residual_df - np.sum(~model.scheme.observed), 1.0)
    advice = "Use lr_anova() or lr_test()."
    caution = Caution(lambda rows: np.full(len(rows), error_df), model.size, advice, True)
    estimates = Estimates(
        parameters=bound.parameters,
        values=bound.reported(theta),
        jacobian=bound.transform @ axes,
        covariance=covariance,
        covariance_label=f"inverse {'expected' if expected else 'observed'} information",
        reference=Reference("the residual df", lambda rows: (residual_df, 1.0)),
        means=[mean for mean in term_models(bound) if not mean.prefix],
        evaluator=bound.evaluator,
        rows=bound.rows,
        total=lambda function: function(bound.evaluator, bound.rows),
        used=len(bound.rows),
        given=len(bound.evaluator.frame),
        warnings=warnings,
        exact_f=False,
        caution=None if warnings else caution,
    )
    return estimates, axes @ covariance @ axes.T


def term_models(bound: BoundModel) -> list[MeanModel]:
    """The predictors that are linear, and so have terms."""
    model = bound.model
    parts = [
        (model.location, model.link, ""),
        (model.dispersion, model.dispersion_link, DISPERSION_PREFIX),
    ]
    return [
        MeanModel(
            bound.response,
            part.source,
            as_mean_link(link),
            slice(int(part.index[0]), int(part.index[-1]) + 1),
            prefix,
        )
        for part, link, prefix in parts
        if isinstance(part, Linear)
    ]
