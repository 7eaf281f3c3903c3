"""Score tests for terms that the model lacks.

One scoring step from the fit, in the larger model, gives estimates whose Wald test is the score
test. So these use the same routine, and the same choice of covariance, as every other test.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from pymcglm._errors import InputError, check_choice
from pymcglm._implicit import unit_rows
from pymcglm.design.formula import expand, right_side, split_formula
from pymcglm.design.syntax import deparse
from pymcglm.display.table import Table
from pymcglm.inference.estimates import Contrast, Estimates, stack
from pymcglm.inference.wald import method_notes, uses_f, wald
from pymcglm.moments.estimator.batched import BatchedModel
from pymcglm.moments.estimator.godambe import godambe
from pymcglm.moments.estimator.information import invert_within, solve_information
from pymcglm.moments.estimator.parameters import Layout
from pymcglm.moments.fitted.covariance_choice import CovarianceChoice, make_estimates
from pymcglm.moments.model.response import BoundResponse
from pymcglm.moments.model.stated import Response
from pymcglm.moments.solver.fit import FittedModel
from pymcglm.structures.base import Structure
from pymcglm.structures.grouped import Identity
from pymcglm.structures.kernels import kernel_terms

Addition = str | Structure


def score_table(
    fitted: FittedModel,
    own: Estimates,
    choice: CovarianceChoice,
    add: Addition | Sequence[Addition],
    response: str | Sequence[str] | None,
    joint: bool,
    test: str | None,
) -> Table:
    names = [outcome.name for outcome in fitted.batched.model.outcomes]
    chosen = names if response is None else [response] if isinstance(response, str) else response
    for name in chosen:
        check_choice("response", name, names)
    use_f, records = uses_f(own, test), []
    for addition in _additions(add):
        label = addition if isinstance(addition, str) else repr(addition)
        lacking = [
            names.index(n) for n in chosen if _lacks(fitted.batched, names.index(n), addition)
        ]
        if not lacking:
            raise InputError(f"'{label}' is already in the model. Test it with anova().")
        for targets in [lacking] if joint else [[r] for r in lacking]:
            estimates, contrast = one_step(fitted, choice, addition, targets)
            head: dict[str, Any] = {"response": ", ".join(names[r] for r in targets), "term": label}
            records.append(head | wald(estimates, contrast, use_f, label))
    notes = method_notes(replace(estimates, warnings=own.warnings, means=own.means), use_f)
    return Table(pd.DataFrame(records), "Score tests, for adding each term alone", notes)


def _additions(add: Addition | Sequence[Addition]) -> list[Addition]:
    additions: list[Addition] = []
    for each in add if isinstance(add, list | tuple) else [add]:
        if isinstance(each, Structure):
            additions += each._summands()
        else:
            predictor = expand(right_side(each))  # type: ignore[arg-type]
            labels = [deparse(variable) for variable in predictor.variables]
            additions += [":".join(labels[v] for v in term) for term in predictor.terms]
    if not additions:
        raise InputError("There is nothing to add. Give terms, such as 'x + a:b', or a structure.")
    return additions


def _lacks(batched: BatchedModel, r: int, addition: Addition) -> bool:
    outcome = batched.model.outcomes[r]
    if isinstance(addition, Structure):
        return all(each is not addition for each in outcome.structure._summands())
    labels = {deparse(variable) for variable in expand(right_side(addition)).variables}
    return all(term.labels() != labels for term in outcome.mean.design.terms)


def one_step(
    fitted: FittedModel,
    choice: CovarianceChoice,
    addition: Addition,
    targets: Sequence[int],
    uncorrected: bool = False,
) -> tuple[Estimates, Contrast]:
    """The larger model's estimates at the fit, and the step that it would take in the new terms.

    With `uncorrected`, the new taus' functions have no bias correction, as in R.
    """
    small = fitted.batched
    large = _enlarged(small, addition, targets, small.statement.correct and not uncorrected)
    theta = _same_point(fitted, large)
    equations = large.system.at(theta)
    spread = godambe(large.system, equations, large.statement.convention)
    at_null = FittedModel(large, theta, *spread)
    estimates, betas = make_estimates(at_null, choice), large.layout.betas
    step, contrasts = np.zeros(len(theta)), []
    jacobian = large.layout.jacobian(theta)
    if isinstance(addition, str):
        psi = equations.psi[:betas]
        if uncorrected:  # as below; it matters only away from the root
            fitted_names = {each.name for each in small.parameters}
            new_betas = [p.name not in fitted_names for p in large.parameters[:betas]]
            back = jacobian[:betas, :betas].T
            psi = back @ (np.linalg.solve(back, psi) * new_betas)
        step[:betas] = solve_information(equations.beta_information, psi)
    else:
        psi = equations.psi[betas:]
        if uncorrected:  # the fitted parameters' functions still count as solved
            fitted_codes = {(each.response, each.code) for each in small.parameters}
            new_taus = [(p.response, p.code) not in fitted_codes for p in large.parameters[betas:]]
            back = jacobian[betas:, betas:].T
            psi = back @ (np.linalg.solve(back, psi) * new_taus)
        try:
            step[betas:] = invert_within(equations.lambda_information, at_null.free) @ psi
        except np.linalg.LinAlgError:
            raise InputError(f"The data cannot tell {addition!r} from the model's terms.") from None
    units = np.diag(estimates.jacobian) / np.diag(jacobian)
    for r in targets:
        slot, old, new = large.layout.slots[r], small.model.outcomes[r], large.model.outcomes[r]
        if isinstance(addition, str):
            outside = linalg.null_space(_basis_on(old, new, large).T @ new.on_observed.mean.basis).T
            rows = outside @ unit_rows(np.arange(len(theta))[slot.beta], len(theta))
        else:
            rows = jacobian[slot.tau][len(old.components) :]
        contrasts.append(Contrast(rows * units, rows @ step))
    if not len(stack(contrasts).values):
        raise InputError(f"{addition!r} adds nothing: the model's terms already determine it.")
    return estimates, stack(contrasts)


def _enlarged(
    batched: BatchedModel, addition: Addition, targets: Sequence[int], correct: bool
) -> BatchedModel:
    def enlarge(response: Response) -> Response:
        if isinstance(addition, str):
            return replace(response, formula=f"{response.formula} + {addition}")
        return replace(response, structure=(response.structure or Identity()) + addition)

    singles = [each for response in batched.statement.responses for each in _singles(response)]
    responses = [enlarge(each) if r in targets else each for r, each in enumerate(singles)]
    large = batched.restated(replace(batched.statement, responses=responses, correct=correct))
    if lost := int((batched.census.observed - large.census.observed).max()):
        raise InputError(
            f"'{addition}' is missing in {lost} of the fitted rows. Fit the model without those "
            "rows first, so that both models use the same ones."
        )
    for new, old in zip(large.model.outcomes, batched.model.outcomes, strict=True):
        if any(kernel_terms(new.components[len(old.components) :])):
            raise InputError(
                f"{addition!r} has no score test, because without its variance its correlation has "
                "no value. Fit the model with it, and use lr_test or compare."
            )
    slots = [
        replace(slot, log_centres=old.log_centres)
        for slot, old in zip(large.layout.slots, batched.layout.slots, strict=True)
    ]
    return large.with_layout(Layout(slots))


def _singles(response: Response) -> list[Response]:
    """cbind(y1, y2) ~ x as two responses."""
    nodes, right = split_formula(response.formula)
    if len(nodes) == 1:
        return [response]
    # A '.' would otherwise take in the other responses.
    rest = f"{deparse(right)} - ({' + '.join(map(deparse, nodes))})"
    return [replace(response, formula=f"{deparse(node)} ~ {rest}") for node in nodes]


def _basis_on(old: BoundResponse, new: BoundResponse, large: BatchedModel) -> np.ndarray:
    """The fitted basis on the larger model's rows, which with Dask are another sample."""
    rows = large.model.rows[new.observed]
    return old.mean.design.matrix(large.model.evaluator, rows) @ old.mean.transform


def _same_point(fitted: FittedModel, large: BatchedModel) -> np.ndarray:
    small, theta = fitted.batched, np.zeros(large.layout.size)
    theta[large.layout.rho] = fitted.theta[small.layout.rho]
    for r, (slot, old) in enumerate(zip(large.layout.slots, small.layout.slots, strict=True)):
        new = large.model.outcomes[r]
        before, after = _basis_on(small.model.outcomes[r], new, large), new.on_observed.mean.basis
        linear = before @ fitted.theta[old.beta]
        theta[slot.beta] = after.T @ linear / len(linear)
        if not np.allclose(after @ theta[slot.beta], linear, atol=1e-6 * np.abs(linear).max()):
            raise InputError(
                "With that term the model no longer contains the fitted one. Add the lower-order "
                "terms of its interactions first."
            )
        theta[slot.power] = fitted.theta[old.power]
        tau = np.zeros(len(slot.tau_transform))
        tau[: len(old.tau_transform)] = old.tau_transform @ fitted.theta[old.tau]
        theta[slot.tau] = linalg.solve_triangular(slot.tau_transform, tau)
    return theta
