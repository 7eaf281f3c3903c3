"""The McGLM that is the normal heteroscedastic model, as a likelihood."""

from dataclasses import replace

import numpy as np

from pymcglm._errors import InputError
from pymcglm.likelihood.censoring import Scheme
from pymcglm.likelihood.centring import centred
from pymcglm.likelihood.families import Normal
from pymcglm.likelihood.links import read_link
from pymcglm.likelihood.lr_tables import Tester
from pymcglm.likelihood.maximise import STOPS, maximise
from pymcglm.likelihood.model import Model
from pymcglm.likelihood.predictors import Linear
from pymcglm.likelihood.problem import DISPERSION_PREFIX, Problem
from pymcglm.likelihood.ratio import Correction
from pymcglm.moments import model as moments
from pymcglm.moments.problem import Fitted

_DISPERSION_LINKS = {"identity": "identity", "inverse": "inverse", "expm": "log"}


def _why_no_likelihood(model: moments.Model) -> str | None:
    variance = model.outcomes[0].form.variance
    reasons = {
        "it has several responses": len(model.outcomes) > 1,
        f"its variance is {variance.name}": bool(variance.bases),
        "its rows are correlated": model.blocks.sizes.max() > 1,
        "it has weights": model.weights is not None,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def normal_tester(fitted: Fitted, how: Correction) -> Tester:
    source, slot = (
        fitted.problem.in_memory("A likelihood ratio test"),
        fitted.problem.layout.slots[0],
    )
    if reason := _why_no_likelihood(source):
        raise InputError(
            f"This McGLM has no likelihood here, because {reason}: it is fitted by its first two "
            "moments. Use the Wald tests (wald_test, anova) or score_test."
        )
    outcome, size = source.outcomes[0], fitted.problem.layout.size
    diagonals = np.column_stack(
        [z.matrix.times(np.ones(len(source.rows))) for z in outcome.components]
    )
    spread = replace(outcome.mean, basis=diagonals @ slot.tau_transform, offset=None)
    model = Model(
        family=Normal(),
        scheme=Scheme(outcome.values, np.ones(len(source.rows), bool)),
        location=Linear(np.arange(size)[slot.beta], outcome.mean),
        link=read_link(outcome.form.link.name, "link"),
        dispersion=Linear(np.arange(size)[slot.tau], spread),
        dispersion_link=read_link(_DISPERSION_LINKS[outcome.form.covariance.name], "link"),
        size=size,
    )
    parameters = [
        replace(each, alias=DISPERSION_PREFIX + each.term.replace("identity", "(Intercept)"))
        if each.kind == "tau"
        else each
        for each in fitted.problem.parameters
    ]
    transform = fitted.problem.layout.jacobian(fitted.theta)
    model, shift = centred(model, fitted.theta)
    problem = Problem(
        model,
        outcome.name,
        parameters,
        transform,
        source.evaluator,
        source.rows,
        np.full(size, np.nan),
        shift,
    )
    reported = fitted.problem.layout.reported(fitted.theta)
    maximum = maximise(model, np.linalg.solve(transform, reported - shift))
    if maximum.stop != "converged":
        raise InputError(f"There is no likelihood ratio test, because {STOPS[maximum.stop]}.")
    units = np.sqrt(np.abs(np.diag(transform @ fitted.covariance @ transform.T)))
    refitted = ["The normal model is refitted by maximum likelihood, without the bias correction."]
    return Tester(problem, maximum, units, how, refitted * fitted.problem.statement.correct)
