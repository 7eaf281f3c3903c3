"""The rows to be predicted: each response's moments and values there, and which were fitted."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymcglm._arrays import Floats, Ints
from pymcglm._errors import InputError, listing
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.syntax import Node
from pymcglm.design.table import get_series
from pymcglm.design.values import as_factor
from pymcglm.moments.model.response import BoundResponse, read_trials
from pymcglm.moments.model.rows import Parsed, parse_response
from pymcglm.moments.solver.fit import FittedModel
from pymcglm.prediction.joined import combinations, shared_codes


@dataclass(frozen=True)
class Moments:
    """One response on some rows, before any is observed. An incomplete row has NaN."""

    mean: Floats
    basis: Floats  # (n, its betas): eta is this times the working betas, plus the offset
    slope: Floats  # d mean / d eta
    trials: Floats
    scale: Floats  # V^1/2
    added: Floats  # the variance that is added to V Omega


def parsed_responses(fitted: FittedModel) -> list[Parsed]:
    responses, evaluator = fitted.batched.statement.responses, fitted.batched.model.evaluator
    return [each for response in responses for each in parse_response(response, evaluator)]


def moments_on(
    fitted: FittedModel, response: int, evaluator: Evaluator, rows: Ints, mean: Floats
) -> Moments:
    outcome, slot = fitted.batched.model.outcomes[response], fitted.batched.layout.slots[response]
    form, known = outcome.form, ~np.isnan(mean)
    basis = np.zeros((len(rows), len(slot.beta_transform)))
    basis[known] = outcome.mean.design.matrix(evaluator, rows[known]) @ slot.beta_transform
    trials = np.ones(len(rows))
    if (node := parsed_responses(fitted)[response].trials) is not None:
        given = evaluator.complete([node])[rows]
        trials[given], trials[~given] = read_trials(node, evaluator, rows[given]), np.nan
    possible = np.where((mean > form.variance.lower) & (mean < form.variance.upper), mean, np.nan)
    with np.errstate(all="ignore"):
        slope = form.link.slope(form.link.predictor(mean))
        variance = form.variance.product(possible, slot.powers(fitted.theta)) / trials
    scale = np.where(known, np.sqrt(variance), np.nan)
    return Moments(mean, basis, slope, trials, scale, form.variance.added(possible))


def given_values(outcome: BoundResponse, node: Node, old: Evaluator, new: Evaluator) -> Floats:
    """The response in new data; NaN where it is missing, or if its column is."""
    values = np.full(len(new.frame), np.nan)
    if new.columns(node) != old.columns(node):
        return values
    rows = np.flatnonzero(new.complete([node]))
    if not len(rows):
        return values
    if outcome.success is None:
        values[rows], variance = new.numbers(node, rows, "a response"), outcome.form.variance
        outside = (values < variance.lower) | (values > variance.upper)
        new.refuse(node, np.flatnonzero(outside), f"is impossible for a {variance.name} response")
        return values
    factor, levels = as_factor(new.finite(node, rows)), as_factor(old.value(node)).used_levels()
    if others := [level for level in factor.used_levels() if level not in levels]:
        raise InputError(f"'{outcome.name}' holds {listing(others)}, not {listing(levels)}.")
    values[rows] = factor.with_levels([outcome.success]).codes + 1
    return values


def fitted_places(fitted: FittedModel, new: Evaluator) -> Ints:
    """For each row of new data, the fitted row that it is, or -1.

    It must be equal in every column of the model, with the same responses and the same gaps. The
    index decides between fitted rows that are equal.
    """
    model, count = fitted.batched.model, len(fitted.batched.model.rows)
    old, parsed = model.evaluator, parsed_responses(fitted)
    names = {name for each in parsed for node in each.needs(old) for name in old.columns(node)}
    if not names <= set(new.frame.columns):
        return np.full(len(new.frame), -1)
    values = combinations(
        shared_codes(get_series(old.frame, name).iloc[model.rows], get_series(new.frame, name))
        for name in names
    )
    labels = (
        pd.Series(each.to_flat_index()) for each in (old.frame.index[model.rows], new.frame.index)
    )
    labelled = combinations([values, shared_codes(*labels)])
    repeats = [pd.Series(own).groupby(own).cumcount() for own in np.split(labelled, [count])]
    places = _only_match(combinations([labelled, np.concatenate(repeats)]), count)
    return np.where(places >= 0, places, _only_match(values, count))


def _only_match(codes: Ints, count: int) -> Ints:
    """For each code after the first `count`, its one place among those, or -1."""
    places = np.full(codes.max() + 1, -1)
    places[codes[:count]] = np.arange(count)
    places[np.bincount(codes[:count], minlength=len(places)) > 1] = -1
    return places[codes[count:]]
