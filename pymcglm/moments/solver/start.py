"""A starting point inside the valid region."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymcglm._arrays import Floats
from pymcglm._errors import InputError, listing
from pymcglm.design.rank import dependencies, describe_dependencies, triangular_factor
from pymcglm.inference.parameters import Parameter, ParameterIndex
from pymcglm.moments import stacks
from pymcglm.moments.estimator.batched import BatchedModel
from pymcglm.moments.estimator.parameters import Layout
from pymcglm.moments.estimator.restriction import of_fixed
from pymcglm.moments.estimator.system import Equations, System
from pymcglm.moments.estimator.whitening import factor_response
from pymcglm.moments.model.bound import BoundModel, estimated_spreads
from pymcglm.moments.model.response import BoundResponse
from pymcglm.moments.solver.estimable import check_identified, check_rows_vary
from pymcglm.moments.solver.feasible import feasible_point
from pymcglm.moments.solver.independent import IndependentFit, row_variance, start_powers
from pymcglm.moments.solver.kernel_start import start_with_kernels
from pymcglm.structures.kernels import kernel_terms, linear_positions


def centre_powers(batched: BatchedModel, fits: Sequence[IndependentFit]) -> Layout:
    """Measure each estimated power's base against its typical value."""
    slots = []
    for slot, outcome, fit in zip(batched.layout.slots, batched.model.outcomes, fits, strict=True):
        if any(each.fixed is None for each in batched.parameters[slot.power]):
            logs = np.log([base.value(fit.mean) for base in slot.form.variance.bases])
            if np.ptp(logs, axis=1).min() < 1e-8:
                raise InputError(
                    f"The power of '{outcome.name}' cannot be estimated, because its fitted mean "
                    "is the same in every row. Fix the power, or add a covariate."
                )
            if slot.form.covariance.degree:
                slot = replace(slot, log_centres=logs.mean(axis=1))
        slots.append(slot)
    return replace(batched.layout, slots=slots)


def starting_point(
    system: System,
    model: BoundModel,
    fits: Sequence[IndependentFit],
    parameters: Sequence[Parameter],
    start: Any,
) -> Equations:
    """The automatic start, with any values that the user gave in place of ours."""
    given = _given_values(start, parameters)
    fixed = np.array([each.fixed for each in parameters], float)
    both = np.where(np.isnan(fixed), given, fixed)
    theta = _start_vector(system, model, fits, parameters, both)
    equations = system.evaluate(theta)
    if equations is None and len(system.restriction):
        # The other parameters may have to make room for the fixed ones.
        unfixed, given = (
            replace(system, restriction=of_fixed([])),
            np.where(np.isnan(fixed), given, np.nan),
        )
        theta = _start_vector(unfixed, model, fits, parameters, given)
        if (origin := unfixed.evaluate(theta)) is not None:
            equations = feasible_point(system, origin)
            if equations is None:
                held = listing(each.name for each in parameters if each.fixed is not None)
                raise InputError(
                    f"With {held} fixed there, the covariance is not positive definite, whatever "
                    "the other parameters. A variance must be above 0, and a rho inside (-1, 1)."
                )
    if equations is None:
        raise InputError(_why_invalid(system, model, theta, given))
    check_identified(system, equations, parameters)
    return equations


def _start_vector(
    system: System,
    model: BoundModel,
    fits: Sequence[IndependentFit],
    parameters: Sequence[Parameter],
    given: Floats,
) -> Floats:
    layout, theta, residuals = system.layout, np.zeros(system.layout.size), []
    spreads, known = estimated_spreads(model.outcomes, parameters), ~np.isnan(given)
    for slot, outcome, fit, spread in zip(layout.slots, model.outcomes, fits, spreads, strict=True):
        theta[slot.beta] = fit.working
        theta[slot.power] = start_powers(outcome)[: slot.power.stop - slot.power.start]
        theta[slot.power] = np.where(known[slot.power], given[slot.power], theta[slot.power])
        if spread:
            own = _pearson_residuals(outcome.on_observed, fit, slot.powers(theta))
            residuals.append(_on_all_rows(outcome, own))
    if any(each.fixed is None for each in parameters[layout.rho]):
        theta[layout.rho] = _correlation(np.array(residuals), model.outcomes)[layout.pairs]
    if not np.isnan(given[layout.rho]).all():
        theta[layout.rho] = 0  # the rest of our estimate need not fit with the user's part
    for r, fit in enumerate(fits):
        check_rows_vary(system, r, model)
        if np.isnan(given[layout.slots[r].tau]).any():
            theta[layout.slots[r].tau] = _start_tau(system, r, model.outcomes[r], fit, theta)
    if not np.isnan(given).all():
        theta = layout.working(np.where(np.isnan(given), layout.reported(theta), given))
    return theta


def _given_values(start: Any, parameters: Sequence[Parameter]) -> Floats:
    """The user's start as a vector, with NaN where there is none."""
    given = np.full(len(parameters), np.nan)
    if start is None or (isinstance(start, Mapping) and not start):
        return given
    if isinstance(start, Mapping | pd.Series):
        index = ParameterIndex(parameters)
        positions, values = [index.find(name) for name in dict(start)], list(dict(start).values())
    elif np.array(start, dtype=object).shape == given.shape:
        positions, values = list(range(len(given))), list(start)
    else:
        raise InputError(
            f"start must map names or codes to values, as in {{'tau11': 2}}, or list all "
            f"{len(given)} parameters."
        )
    for position, value in zip(positions, values, strict=True):
        if not isinstance(value, int | float | np.number) or not np.isfinite(value):
            name = parameters[position].name
            raise InputError(f"The start of '{name}' must be a finite number, not {value!r}.")
        given[position] = value
    return given


def _on_all_rows(outcome: BoundResponse, observed: Floats) -> Floats:
    """With zeros for the missing cells."""
    whole = np.zeros(len(outcome.values))
    whole[outcome.observed] = observed
    return whole


def _pearson_residuals(outcome: BoundResponse, fit: IndependentFit, powers: Floats) -> Floats:
    raw = outcome.values - fit.mean
    if not fit.diverging and np.abs(raw).max() <= 1e-13 * np.abs(outcome.values).max():
        raise InputError(
            f"The formula of '{outcome.name}' fits it exactly, which leaves no dispersion to "
            "estimate. Remove the covariate that it was computed from."
        )
    variance = row_variance(outcome, fit.mean, powers) + outcome.form.variance.added(fit.mean)
    return raw / np.sqrt(variance)


def _correlation(residuals: Floats, outcomes: Sequence[BoundResponse]) -> Floats:
    unit = residuals / np.linalg.norm(residuals, axis=1, keepdims=True)
    if found := dependencies(triangular_factor(unit.T), [outcome.name for outcome in outcomes]):
        raise InputError(
            "The responses are perfectly correlated, or too many for the rows: among the "
            f"residuals, {describe_dependencies(found, 'is zero')}. Leave a response out."
        )
    return unit @ unit.T


def _start_tau(
    system: System, r: int, outcome: BoundResponse, fit: IndependentFit, theta: Floats
) -> Floats:
    slot, form = system.layout.slots[r], outcome.form
    powers = slot.powers(theta)
    own, rows = outcome.on_observed, len(outcome.values)
    variance = row_variance(own, fit.mean, powers) * np.exp(-slot.log_centres @ powers)
    residuals = (own.values - fit.mean) / np.sqrt(variance)
    added = form.variance.added(fit.mean) / variance
    dispersion = residuals @ residuals / max(len(residuals) - len(fit.working), 1)
    dispersion = dispersion or 1.0  # an exact fit, whose taus are fixed
    # With an added variance the rest may be near zero or below it; start a little above.
    dispersion = max(dispersion - np.mean(added), dispersion / 20)
    traces = sum(
        batch.space.diagonals(batch.responses[r].matrices).mean(axis=(1, 2)) * batch.rows.size
        for batch in system.batches
    )
    trial = theta.copy()
    if any(kernel_terms(outcome.components)):
        linear = np.zeros(len(outcome.components))
        linear[linear_positions(outcome.components)] = traces / max(
            np.dot(traces, traces) / rows, 1e-9
        )
        residuals, added = _on_all_rows(outcome, residuals), _on_all_rows(outcome, added)
        found = start_with_kernels(system.batches, r, linear, residuals, added, dispersion)
        if found is not None and _is_valid(system, r, np.r_[trial[: slot.tau.start], found]):
            return found
        raise InputError(
            f"The structure of '{outcome.name}', {outcome.structure!r}, gives no positive definite "
            "covariance to start from, as when two rows share a site. Add Identity() to it."
        )
    for direction in _positive_directions(np.asarray(traces) / rows, slot.tau_transform):
        mean_diagonal = direction @ traces / rows
        if mean_diagonal > 1e-12:
            trial[slot.tau] = direction * form.covariance.of_variance(dispersion) / mean_diagonal
            if _is_valid(system, r, trial):
                return trial[slot.tau]
    trial[slot.tau] = 0
    if form.covariance.name != "inverse" and _is_valid(system, r, trial):
        return trial[slot.tau]
    raise InputError(
        f"The structure of '{outcome.name}', {outcome.structure!r}, gives no positive definite "
        "covariance to start from. Add Identity() to it, or give its taus in start."
    )


def _positive_directions(projection: Floats, transform: Floats) -> Iterator[Floats]:
    """Combinations of the working matrices that may be positive definite, the likeliest first."""
    yield projection  # of the identity matrix onto their span
    originals = np.linalg.inv(transform).T
    originals /= np.linalg.norm(originals, axis=1, keepdims=True)
    yield originals[originals @ projection > 1e-8].sum(axis=0)
    yield from originals


def _is_valid(system: System, r: int, theta: Floats) -> bool:
    try:
        with np.errstate(all="ignore"):
            for batch in system.batches:
                factor_response(batch.responses[r], system.layout.slots[r], theta, batch.space)
    except stacks.OutsideRegion:
        return False
    return True


def _why_invalid(system: System, model: BoundModel, theta: Floats, given: Floats) -> str:
    names = [each.name for r, each in enumerate(model.outcomes) if not _is_valid(system, r, theta)]
    if np.isnan(given).all():
        return (
            f"The equations of {listing(names or [each.name for each in model.outcomes])} cannot "
            "be computed at the start. Check for extreme values, offsets or weights, and for "
            "responses that are nearly copies of each other."
        )
    fault = (
        f"gives {listing(names)} a mean out of range or a covariance that is not positive definite"
        if names
        else "gives correlations that are not positive definite, or means that are too extreme"
    )
    return f"The start {fault}. Change it, or leave it out."
