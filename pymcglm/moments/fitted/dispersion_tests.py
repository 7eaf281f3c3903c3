"""Tables for the dispersion parameters, grouped by the terms of the structure."""

from typing import Any

import numpy as np
import pandas as pd

from pymcglm._errors import InputError, unknown
from pymcglm._implicit import unit_rows
from pymcglm.display.table import Table
from pymcglm.inference.estimates import Estimates
from pymcglm.inference.parameters import fixed_note
from pymcglm.inference.wald import (
    check_variance,
    method_notes,
    referred,
    test_table,
    untested,
    uses_f,
)
from pymcglm.moments.estimator.batched import BatchedModel
from pymcglm.moments.estimator.pair_form import PairForm
from pymcglm.moments.estimator.variability import block_share
from pymcglm.moments.fitted.ratio import why_no_ratio
from pymcglm.moments.fitted.ratio_tests import RatioTester, check_quick
from pymcglm.moments.solver.fit import FittedModel


def asks_for_ratio(estimates: Estimates, test: str | None) -> bool:
    if str(test).lower() in ("lr", "lrt"):
        return True
    try:
        uses_f(estimates, test)
    except InputError:
        raise InputError(unknown("test", test, ["chisq", "F", "lr"])) from None
    return False


def dispersion_table(
    fitted: FittedModel, estimates: Estimates, joint: bool, test: str | None
) -> Table:
    batched, labels = fitted.batched, ["term"] if joint else ["response", "term"]
    positions: dict[tuple[str, ...], list[int]] = {}
    for outcome, slot in zip(batched.model.outcomes, batched.layout.slots, strict=True):
        for position, part in enumerate(outcome.components, start=slot.tau.start):
            if batched.parameters[position].fixed is None:
                key = (part.term,) if joint else (outcome.name, part.term)
                positions.setdefault(key, []).append(position)
    groups = [(dict(zip(labels, key, strict=True)), own) for key, own in positions.items()]
    title = f"{'MANOVA' if joint else 'ANOVA'} of the dispersion"
    notes = [
        "Type 3: each row tests that a term's taus are zero, after all other terms.",
        *fixed_note(batched.parameters),
    ]
    if asks_for_ratio(estimates, test):
        title += ", pseudo-likelihood ratio tests"
        return RatioTester(fitted, estimates).table(groups, labels, title, notes)
    rows = [(head, estimates.select(own)) for head, own in groups]
    use_f = uses_f(estimates, test)
    table = test_table(estimates, rows, use_f, f"{title}, Wald tests", notes)
    frame = table.frame if rows else pd.DataFrame(columns=[*labels, *untested(0, use_f)])
    advice = _small_design_note(fitted) if rows and _a_term_can_vanish(batched) else []
    return Table(frame, table.title, [*table.notes, *advice])


def correlation_table(fitted: FittedModel, estimates: Estimates, test: str | None) -> Table:
    parameters, rho = fitted.batched.parameters, fitted.batched.layout.rho
    if rho.start == rho.stop:
        raise InputError("The model has one response, so it has no correlations to test.")
    free = [j for j in range(rho.start, rho.stop) if parameters[j].fixed is None]
    if not free:
        raise InputError("Every rho is fixed, so there are no correlations to test.")
    label, notes = "all rho = 0", fixed_note(parameters[rho])
    title = "test that the responses are uncorrelated"
    if asks_for_ratio(estimates, test):
        check_quick(fitted.batched.layout, 1, len(free))
        tester, matrix = RatioTester(fitted, estimates), unit_rows(free, len(parameters))
        return tester.single(
            matrix, np.zeros(len(free)), label, f"Pseudo-likelihood ratio {title}", notes
        )
    use_f = uses_f(estimates, test)
    if isinstance(estimates.covariance, PairForm):
        frame = pd.DataFrame([{"term": label} | _of_many_rhos(estimates, rho, free, use_f, label)])
        table = Table(frame, f"Wald {title}", [*notes, *method_notes(estimates, use_f)])
    else:
        rows = [({"term": label}, estimates.select(free))]
        table = test_table(estimates, rows, use_f, f"Wald {title}", notes)
    return Table(table.frame, table.title, [*table.notes, *_small_design_note(fitted)])


def _of_many_rhos(
    estimates: Estimates, rho: slice, free: list[int], use_f: bool, label: str
) -> dict[str, Any]:
    """The Wald test, without forming the rhos' covariance. Any one of them gives the df for F."""
    values = np.zeros(len(estimates.values))
    values[free] = estimates.values[free] / estimates.jacobian.diagonal()[free]
    held = np.setdiff1d(np.arange(rho.start, rho.stop), free) - rho.start
    try:
        solution, sizes = estimates.covariance.solve_rhos(values[rho], held)
    except np.linalg.LinAlgError:
        solution, sizes = values[rho], np.zeros(1)
    check_variance(estimates, sizes, label)
    statistic = float(values[rho] @ solution)
    return referred(estimates, statistic, len(free), estimates.jacobian[free[:1]], use_f, label)


def _a_term_can_vanish(batched: BatchedModel) -> bool:
    """A response's only term is all its variance, unless another is added to it."""
    return any(
        len({part.term for part in each.components}) > 1
        or each.form.variance.added_power is not None
        or each.form.covariance.name == "expm"
        for each in batched.model.outcomes
    )


def _small_design_note(fitted: FittedModel) -> list[str]:
    census = fitted.batched.census
    if fitted.failure or block_share(fitted.batched.layout, census) == 1:
        return []
    units = "row" if census.largest == 1 else "block"
    refit = 'Fit with convention="exact", and use' if why_no_ratio(fitted) else "Use"
    return [
        f"Small design: with {census.blocks:,} independent {units}{'s' * (census.blocks > 1)}, "
        f'Wald tests of tau and rho can mislead either way. {refit} test="lr".'
    ]
