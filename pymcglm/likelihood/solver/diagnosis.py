"""Say why a likelihood fit failed, with advice that applies to its model."""

from dataclasses import replace

import numpy as np

from pymcglm._arrays import Floats
from pymcglm._errors import listing
from pymcglm.likelihood.model.bound import BoundModel
from pymcglm.likelihood.model.links import PowerLink
from pymcglm.likelihood.model.loglik import MAX_ITER, Likelihood
from pymcglm.likelihood.model.predictors import Linear
from pymcglm.likelihood.solver.maximise import STOPS, Maximum, maximise
from pymcglm.likelihood.solver.start import check_point

_TRIAL_ENTRIES = 2e7  # rows times parameters times iterations: a few seconds


def explain(bound: BoundModel, start: Floats, maximum: Maximum) -> str | None:
    """None if the search from `start` found a proper maximum."""
    model = bound.model
    row = _collapsible_row(model, maximum.theta)
    if maximum.stop == "collapsed":
        row = int(np.argmin(model.location_and_scale(maximum.theta)[1]))
    if row is not None:
        return _unbounded(bound, maximum.theta, row)
    if maximum.stop == "converged":
        return None
    cause = STOPS[maximum.stop].capitalize()
    if maximum.stop == "limit":
        cause += f" of {model.max_iter}"
        affordable = int(_TRIAL_ENTRIES / (len(bound.rows) * model.size))
        longer = min(max(3 * model.max_iter, MAX_ITER), affordable)
        if longer <= model.max_iter:
            return f"{cause}. Try a larger max_iter."
        further = replace(bound, model=replace(model, max_iter=longer))
        maximum = maximise(further.model, start)
        if maximum.stop == "converged":
            return f"{cause}. Raise max_iter: it converges with max_iter={longer}."
        if maximum.stop != "limit":
            return f"{cause}, and more do not help. {explain(further, start, maximum)}"
        cause += f" ({longer} do not suffice either)"
    if maximum.step is None:
        return f"{cause}. {_advice(model)}"
    return f"{cause}, and {listing(_moving(bound, maximum))} kept moving. {_advice(model)}"


def _unbounded(bound: BoundModel, theta: Floats, row: int) -> str:
    model = bound.model
    remedies = ["simplify the dispersion"] * (len(model.dispersion.index) > 1)
    if remedies and model.dispersion_link.name != "log":
        remedies.append("use dispersion_link='log'")
    if not remedies:
        remedies.append("remove terms from the location")
    # Only a density whose log flattens far out can give up some rows to fit the others exactly.
    with np.errstate(all="ignore"):
        if model.family._log_density(np.array([1e4]))[2][0] > 0:
            remedies.append("use a family with lighter tails")
    return (
        "The likelihood is unbounded: the location can fit the row at index "
        f"{bound.evaluator.frame.index[bound.rows[row]]} exactly, and the dispersion can "
        f"collapse there. {_either(remedies)}"
    )


def _advice(model: Likelihood) -> str:
    remedies = []
    if not model.scheme.observed.all():
        remedies.append("look for a level with no failures")
    if not (isinstance(model.link, PowerLink) and model.link.power == 1):
        remedies.append(f"look for a mean that the {model.link.name} link cannot reach")
    if not model.is_linear:
        remedies += ["check that the data have the formula's shape", "try other start values"]
    return _either([*remedies, "simplify the model"])


def _either(remedies: list[str]) -> str:
    *first, last = remedies
    text = f"{', '.join(first)}, or {last}." if first else f"{last}."
    return text[0].upper() + text[1:]


def _moving(bound: BoundModel, maximum: Maximum) -> list[str]:
    assert maximum.step is not None
    moves = check_point(bound, maximum.theta, "At the last step").moves
    if maximum.stop == "diverging" and bound.model.is_linear:
        moves = np.eye(bound.model.size)  # on the link scale, where the effect has not faded
    effects = np.linalg.norm(moves @ np.linalg.inv(bound.transform), axis=0)
    sizes = np.abs(bound.transform @ maximum.step) * effects
    return list(np.array(bound.names())[sizes >= 0.1 * sizes.max()])


def _collapsible_row(model: Likelihood, theta: Floats) -> int | None:
    """A row among some that have a dispersion to themselves, and that the location can fit.

    Their dispersion can then shrink to nothing, so any maximum that was found is only local.
    """
    if not isinstance(model.dispersion, Linear) or len(model.dispersion.index) == 1:
        return None
    basis = model.dispersion.source.basis
    leverage = np.sum(basis**2, axis=1) / len(basis)
    candidates = np.flatnonzero(leverage > 0.999 / len(model.location.index))
    gradient = model.location.jet(theta, candidates).gradient
    for row in candidates:
        alike = np.abs(basis[candidates] - basis[row]).max(axis=1) < 1e-8
        count, observed = alike.sum(), model.scheme.observed[candidates[alike]].all()
        own = count * leverage[row] > 1 - 1e-8
        if own and observed and np.linalg.matrix_rank(gradient[alike], rtol=1e-9) == count:
            return int(row)
    return None
