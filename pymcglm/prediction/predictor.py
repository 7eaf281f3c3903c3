"""The best linear predictor of rows' responses, given the observed cells or given none."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymcglm._arrays import Bools, Floats, Ints
from pymcglm.design.evaluate import Evaluator
from pymcglm.moments.fitted import rowwise
from pymcglm.moments.solver.fit import FittedModel
from pymcglm.prediction import relations
from pymcglm.prediction.evidence import Evidence, Predicted, fitted_evidence
from pymcglm.prediction.extension import extended_evidence
from pymcglm.prediction.joined import Joined, combinations
from pymcglm.prediction.relations import Omega, terms_of
from pymcglm.prediction.rows import Moments, fitted_places, given_values, parsed_responses

PURPOSE = "Prediction given the data"


@dataclass(frozen=True)
class Prediction:
    """One response on the rows, in units of V^1/2, with the fields of `Predicted`."""

    shift: Floats
    variance: Floats
    gradient: Floats
    own: Floats  # the variance that a new observation has besides
    whole: Bools  # a missing cell among the evidence, predicted with its own error

    def put(self, rows: Ints | Bools, found: Predicted, which: Ints) -> None:
        self.shift[rows], self.variance[rows], self.gradient[rows] = (own[which] for own in found)


def _unknown(fitted: FittedModel, count: int) -> Prediction:
    shift, variance, own = np.full((3, count), np.nan)
    gradient = np.zeros((count, fitted.batched.layout.betas))
    return Prediction(shift, variance, gradient, own, np.zeros(count, bool))


def marginal(
    fitted: FittedModel, moments: Sequence[Moments], new: Evaluator | None
) -> list[Prediction]:
    """Of a row in a new group. None stands for the fitted rows."""
    model, results = fitted.batched.model, []
    places = np.arange(len(model.rows))
    if new is not None:
        places = np.full(len(new.frame), -1)
        if not all(map(relations.has_variances, model.outcomes)):
            places = fitted_places(fitted, new)
    for r, (outcome, own) in enumerate(zip(model.outcomes, moments, strict=True)):
        result = _unknown(fitted, len(places))
        result.shift[:] = result.variance[:] = 0
        if (old := places >= 0).any():
            whole = rowwise.variances(fitted)[r][places[old]]
            trials = 1 if outcome.trials is None else outcome.trials[places[old]]
            result.own[old] = whole / own.scale[old] ** 2 * trials / own.trials[old]
        if new is not None and not old.all():
            terms = terms_of(fitted, r)
            rows = np.flatnonzero(
                new.complete(relations.needs_of_variance(terms, model.evaluator)) & ~old
            )
            joined = Joined(model.evaluator, model.rows, new, rows)
            total = np.sum(relations.variances(outcome, terms, joined), axis=0)
            result.own[rows] = total[len(model.rows) + rows] + _added(own)[rows]
        results.append(result)
    return results


def _added(moments: Moments) -> Floats:
    return moments.added / moments.scale**2


def conditional(
    fitted: FittedModel, moments: Sequence[Moments], new: Evaluator | None
) -> list[Prediction]:
    """Given the fitted cells. A cell that new data lack is also given those that they hold."""
    evidence, model = fitted_evidence(fitted, PURPOSE), fitted.batched.model
    count = len(model.rows)
    places = np.arange(count) if new is None else fitted_places(fitted, new)
    terms = [terms_of(fitted, r) for r in range(len(moments))]
    results, old = [_unknown(fitted, len(places)) for _ in moments], places >= 0
    for r, (outcome, result) in enumerate(zip(model.outcomes, results, strict=True)):
        if old.any():
            errors = relations.own_errors(outcome, terms[r])[places[old]]
            result.own[old] = errors + _added(moments[r])[old]
            result.whole[old] = ~outcome.observed[places[old]]
            _put_cells(result, evidence, r, np.flatnonzero(old), places[old])
    if new is None or old.all():
        return results

    omegas, usable = [], []
    for outcome, own in zip(model.outcomes, terms, strict=True):
        usable.append(new.complete(outcome.structure._needs(model.evaluator)) & ~old)
        joined = Joined(model.evaluator, model.rows, new, np.flatnonzero(usable[-1]))
        omegas.append(relations.omega_on(outcome, own, joined))
    pairs = zip(model.outcomes, parsed_responses(fitted), strict=True)
    values = np.array([given_values(own, p.node, model.evaluator, new) for own, p in pairs])
    missing, predictable = np.isnan(values), ~np.isnan([own.scale for own in moments])
    informative = np.all(usable, axis=0) & (~missing & predictable).any(axis=0)
    later = missing & predictable & informative.any()
    for r, (result, omega) in enumerate(zip(results, omegas, strict=True)):
        result.own[usable[r]] = (omega.own[count:] + _added(moments[r]))[usable[r]]
        _put_new(result, evidence, r, omega, np.flatnonzero(usable[r] & ~later[r]), count)
    if later.any():
        places = np.where(informative, count + np.arange(len(old)), places)
        wanted = np.r_[np.zeros(count, bool), (later & usable).any(axis=0)]
        wanted[places[later.any(axis=0) & old]] = True
        evidence = extended_evidence(fitted, moments, omegas, values, informative, wanted)
        for r, (result, omega) in enumerate(zip(results, omegas, strict=True)):
            cells = np.flatnonzero(later[r] & (places >= 0))
            result.whole[cells] = True
            _put_cells(result, evidence, r, cells, places[cells])
            rest = np.flatnonzero(later[r] & usable[r] & ~informative)
            _put_new(result, evidence, r, omega, rest, count)
    return results


def _put_cells(
    result: Prediction, evidence: Evidence, response: int, rows: Ints, places: Ints
) -> None:
    """Rows that lie at these places among the evidence."""
    if len(rows):
        errors = np.zeros(len(evidence.block))
        errors[places] = np.where(result.whole[rows], 0, result.own[rows])
        result.put(rows, evidence.of_rows(response, errors), places)


def _put_new(
    result: Prediction, evidence: Evidence, response: int, omega: Omega, rows: Ints, start: int
) -> None:
    """Rows that are not among the evidence. Those that are alike are predicted once."""
    if not len(rows):
        return
    marks = (part for each in omega.relations for part in (each.groups, *each.places))
    kinds = combinations(part[start + rows] for part in [omega.shared, *marks])
    targets = start + rows[np.unique(kinds, return_index=True)[1]]
    found = evidence.of_targets(
        response,
        omega.shared[targets],
        [(each.groups[targets], each.groups) for each in omega.relations],
        lambda which, others: omega.between(targets[which], others),
        omega.sharing(targets),
    )
    result.put(rows, found, kinds)
