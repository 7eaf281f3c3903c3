"""Take a large constant out of the response, so that it costs the other estimates no digits."""

from dataclasses import replace

import numpy as np

from pymcglm._arrays import Floats
from pymcglm.likelihood.model.links import PowerLink
from pymcglm.likelihood.model.loglik import Likelihood
from pymcglm.likelihood.model.predictors import Linear

_LARGE = 100  # times the range of the response


def centred(model: Likelihood, start: Floats) -> tuple[Likelihood, Floats]:
    """The model about an origin among the responses, and what that takes from each parameter."""
    part, values, shift = model.location, model.scheme.values, np.zeros(model.size)
    if isinstance(part, Linear) and part.source.offset is not None:
        values = values - part.source.offset
    origin = float(values[0])  # subtracting one of the responses is exact
    if abs(origin) <= _LARGE * np.ptp(values) or (raising := _raising(model)) is None:
        return model, shift
    if not isinstance(part, Linear):
        rest = part.jet(start).value - start[part.index][raising > 0].mean()
        if not np.abs(rest).max() < abs(origin) / 2:  # the curve's other terms hold the constant
            return model, shift
    shift[part.index] = origin * raising
    return replace(model, scheme=replace(model.scheme, origin=origin)), shift


def _raising(model: Likelihood) -> Floats | None:
    """The change in the location's parameters that adds 1 to every mean, and does nothing else."""
    part = model.location
    if not (isinstance(model.link, PowerLink) and model.link.power == 1):
        return None
    if isinstance(part, Linear):
        basis, transform = part.source.basis, part.source.transform
        # Whole numbers, or the origin would carry their rounding errors into the slopes.
        change = np.round(transform @ basis.mean(axis=0))
        raised = basis @ np.linalg.solve(transform, change)
        return change if np.allclose(raised, 1, rtol=0, atol=1e-9) else None
    found = part.expression.intercepts()
    shared = np.isin(part.index, model.dispersion.index)
    return found * 1.0 if found.any() and not (found & shared).any() else None
