"""Check a failed fit's message without the solver or the diagnosis that produced it."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, optimize

import pymcglm as pm
from pymcglm._arrays import Floats
from pymcglm.moments.estimator.system import Equations
from pymcglm.moments.model.response import BoundResponse
from validation.convergence_models import Case

_OMEGAS = {"identity": np.asarray, "inverse": np.linalg.inv, "expm": linalg.expm}
_COLLAPSED = 0.02  # a variance, as a share of the true one


def advised(message: str) -> list[str]:
    """The changes that a message says converged."""
    found = re.search(r"it converged with (.*)\.$", message)
    return found[1].split("; or with ") if found else []


def follow(advice: str, responses: list[pm.Response], data: Any, **keywords: Any) -> pm.McGLMResult:
    """Type the advice into the call, as a user would."""
    for part in advice.split(" and "):
        setting, _, whose = part.partition(" for ")
        given = eval(f"dict({setting})", {name: getattr(pm, name) for name in pm.__all__})
        if given.keys() <= {"correct", "convention", "max_iter"}:
            keywords |= given
        else:
            responses = [
                replace(own, **given)
                if not whose or f"'{own.formula.split()[0]}'" in whose
                else own
                for own in responses
            ]
    return pm.mcglm(responses, data, **keywords)


def cause_is_true(message: str, case: Case, fit: pm.McGLMResult) -> bool:
    outcomes = fit._fitted.batched.model.outcomes
    if separated := re.findall(r"In '(\w+)' there is separation", message):
        return all(_is_separated(own) for own in outcomes if own.name in separated)
    if "covariance matrix singular" in message:
        ratios = linalg.eigvalsh(_covariance(fit, fit.params), _covariance(fit, case.truth))
        if min(ratios[0], 1 / ratios[-1]) > _COLLAPSED:
            return False
    return not _scipy_finds_a_root(fit, case.truth)


def _is_separated(outcome: BoundResponse) -> bool:
    """Some direction moves no mean away from its response, and moves only those at 0 or 1."""
    values, basis = outcome.values, outcome.mean.basis
    signs = 1.0 * (values == outcome.form.bounds[1]) - (values == 0)
    towards, inner = signs[:, None] * basis, basis * (signs == 0)[:, None]
    best = optimize.linprog(-towards.sum(axis=0), -towards, 0 * signs, inner, 0 * signs, (-1, 1))
    return bool(best.fun is not None and best.fun < -1e-6)


def _covariance(fit: pm.McGLMResult, values: pd.Series) -> Floats:
    """The dense covariance of all the responses."""
    batched, theta = fit._fitted.batched, values.to_numpy()
    roots = []
    for outcome, slot in zip(batched.model.outcomes, batched.layout.slots, strict=True):
        form, design = outcome.form, outcome.mean.design
        x = design.matrix(batched.model.evaluator, batched.model.rows)
        mean = form.link.mean(x @ theta[slot.beta])
        trials = 1 if outcome.trials is None else outcome.trials
        scale = np.sqrt(form.variance.product(mean, slot.powers(theta)) / trials)
        matrices = np.array([part.matrix.to_sparse().toarray() for part in outcome.components])
        omega = _OMEGAS[form.covariance.name](np.tensordot(theta[slot.tau], matrices, 1))
        sigma = np.diag(form.variance.added(mean)) + np.outer(scale, scale) * omega
        roots.append(np.linalg.cholesky(sigma))
    root = linalg.block_diag(*roots)
    return root @ np.kron(batched.layout.correlation(theta), np.eye(fit.nobs)) @ root.T


def _scipy_finds_a_root(fit: pm.McGLMResult, truth: pd.Series) -> bool:
    """A trust-region search from the true parameters, in their standard errors."""
    system = fit._fitted.batched.system
    start = system.at(system.layout.working(truth.to_numpy()))
    axes = np.linalg.inv(np.linalg.cholesky(_information(start))).T

    def full_step(moves: Floats) -> Floats:
        point = system.evaluate(start.theta + axes @ moves)
        if point is None:
            return np.full(len(moves), np.inf)
        return np.linalg.solve(_information(point) @ axes, point.psi)

    try:
        found = optimize.least_squares(full_step, np.zeros(len(axes)), max_nfev=25, gtol=1e-12)
    except ValueError:  # it came so near the boundary that a difference lay outside
        return False
    # The step also vanishes on the boundary, where the equations themselves do not.
    psi = system.at(start.theta + axes @ found.x).psi @ axes
    return bool(np.abs([found.fun, psi]).max() < 1e-6)


def _information(point: Equations) -> Floats:
    return linalg.block_diag(point.beta_information, point.lambda_information)
