"""The McGLM that is the normal heteroscedastic model, as a likelihood."""

from dataclasses import replace

import numpy as np

from pymcglm._errors import InputError
from pymcglm.likelihood.families.power_exponential import Normal
from pymcglm.likelihood.fitted.lr_tables import Tester
from pymcglm.likelihood.fitted.ratio import Correction
from pymcglm.likelihood.model.bound import DISPERSION_PREFIX, BoundModel
from pymcglm.likelihood.model.censoring import Scheme
from pymcglm.likelihood.model.centring import centred
from pymcglm.likelihood.model.links import read_link
from pymcglm.likelihood.model.loglik import Likelihood
from pymcglm.likelihood.model.predictors import Linear
from pymcglm.likelihood.solver.maximise import STOPS, maximise
from pymcglm.moments.estimator.batched import BatchedModel
from pymcglm.moments.solver.fit import FittedModel

_DISPERSION_LINKS = {"identity": "identity", "inverse": "inverse", "expm": "log"}


def why_no_likelihood(batched: BatchedModel) -> str | None:
    model, variance = batched.model, batched.model.outcomes[0].form.variance
    reasons = {
        "it has several responses": len(model.outcomes) > 1,
        f"its variance is {variance.name}": bool(variance.bases),
        "its rows are correlated": batched.census.largest > 1,
        "it has weights": model.weights is not None,
        "it keeps rows with no response": batched.census.has_gaps,
        "it has fixed parameters": bool(batched.statement.fixed),
        "that needs the data in memory": batched.sample() is not batched,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def normal_tester(fitted: FittedModel, how: Correction) -> Tester:
    source, slot = fitted.batched.model, fitted.batched.layout.slots[0]
    outcome, size = source.outcomes[0], fitted.batched.layout.size
    diagonals = np.column_stack(
        [z.matrix.times(np.ones(len(source.rows))) for z in outcome.components]
    )
    spread = replace(outcome.mean, basis=diagonals @ slot.tau_transform, offset=None)
    model = Likelihood(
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
        for each in fitted.batched.parameters
    ]
    transform = fitted.batched.layout.jacobian(fitted.theta)
    model, shift = centred(model, fitted.theta)
    bound = BoundModel(
        model,
        outcome.name,
        parameters,
        transform,
        source.evaluator,
        source.rows,
        np.full(size, np.nan),
        shift,
    )
    reported = fitted.batched.layout.reported(fitted.theta)
    maximum = maximise(model, np.linalg.solve(transform, reported - shift))
    if maximum.stop != "converged":
        raise InputError(f"There is no likelihood ratio test, because {STOPS[maximum.stop]}.")
    units = np.sqrt(np.abs(np.diag(transform @ fitted.covariance @ transform.T)))
    refitted = ["The normal model is refitted by maximum likelihood, without the bias correction."]
    return Tester(bound, maximum, units, how, refitted * fitted.batched.statement.correct)
