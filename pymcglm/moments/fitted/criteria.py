"""Criteria from the Gaussian pseudo-likelihood."""

from dataclasses import dataclass, replace

import numpy as np

from pymcglm._implicit import AnyMatrix
from pymcglm.moments.estimator.information import invert_within
from pymcglm.moments.estimator.pair_form import PairForm
from pymcglm.moments.solver.fit import FittedModel


@dataclass(frozen=True)
class Criteria:
    parameters: int
    ploglik: float
    paic: float
    pbic: float
    pklic: float
    ess: float


def criteria(fitted: FittedModel, weighted: bool) -> Criteria:
    """R's log-density ignores the weights; `weighted` counts a block as often as its weight."""
    key = "weighted criteria" if weighted else "criteria"
    return Criteria(**fitted.recall(key, lambda: vars(_from_rows(fitted, weighted))))


def _effective_lambda(information: AnyMatrix, variability: AnyMatrix, free: AnyMatrix) -> float:
    """tr(-S^-1 V)."""
    if isinstance(variability, PairForm):
        return information.trace_against(variability, free)
    return float(np.trace(invert_within(information, free) @ variability))


def _from_rows(fitted: FittedModel, weighted: bool) -> Criteria:
    system, layout = fitted.batched.system, fitted.batched.layout
    equations = plain = fitted.equations
    if not weighted and system.weighted:
        plain = replace(system, weight_power=0).at(fitted.theta)
    count = len(layout.slots) * plain.sums.rows - plain.sums.lost_cells
    deviance = plain.deviance + count * np.log(2 * np.pi)
    regression = fitted.covariance[: layout.betas, : layout.betas]
    effective = np.sum(equations.beta_information * regression) + _effective_lambda(
        equations.lambda_information, fitted.variability, fitted.free
    )
    size = layout.betas + fitted.free.shape[1]
    misfit = np.sum(fitted.precision * plain.sums.residual_gram)
    return Criteria(
        parameters=size,
        ploglik=float(-deviance / 2),
        paic=float(deviance + 2 * size),
        pbic=float(deviance + size * np.log(count)),
        pklic=float(deviance + 2 * effective),
        ess=float(misfit / (count - size)) if count != size else np.nan,
    )
