"""Bind the model to one partition, in the working parameters of the sample."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import linalg

from pymcglm._arrays import Bools, Floats
from pymcglm._errors import InputError
from pymcglm.moments.estimator.batched import BatchedModel, from_model
from pymcglm.moments.model.bound import BoundModel, bind
from pymcglm.moments.model.census import Census
from pymcglm.moments.model.resampling import take_rows
from pymcglm.moments.model.response import BoundResponse
from pymcglm.partitioned.grouping import Key, hashes
from pymcglm.partitioned.sample import used_rows
from pymcglm.partitioned.transforms import Reader, stacked


def bind_part(
    sample: BatchedModel, reader: Reader, key: Key, names: list[str], part: pd.DataFrame
) -> BatchedModel | Census:
    """Bind the partition together with the sample, so that it learns the same levels; then drop
    the sample's rows. A partition with no row to use gives only its counts."""
    statement, shown = reader.statement, sample.statement.frame[names]
    apart = np.ones(len(shown), bool)
    if key and len(part):
        own_groups = hashes(key, reader.on(part))
        apart = ~pd.Series(hashes(key, reader.on(shown))).isin(own_groups).to_numpy()
    evaluator = reader.on(stacked([part[names], shown[apart]]))
    rows, selection = used_rows(statement, evaluator)
    used, incomplete = int(np.sum(rows < len(part))), int(np.sum(~selection.complete[: len(part)]))
    discarded = int(selection.discarded[: len(part)].sum())
    if not used:
        zeros = 0 * sample.census.checksums, 0 * sample.census.observed
        return Census(len(part), incomplete, 0, 0, 0, 0.0, 0.0, *zeros, discarded)
    both = bind(statement, evaluator)
    _check_same_model(both, sample.model, used, apart[sample.model.rows])
    own = take_rows(both, np.arange(used), np.zeros(used, np.intp))
    outcomes, bases = [], {}
    for outcome, like in zip(own.outcomes, sample.model.outcomes, strict=True):
        mean, transform = outcome.mean, like.mean.transform
        if id(mean.basis) not in bases:
            change = linalg.solve_triangular(mean.transform, transform)
            bases[id(mean.basis)] = (change.T @ mean.basis.T).T
        outcomes.append(
            replace(outcome, mean=replace(mean, basis=bases[id(mean.basis)], transform=transform))
        )
    model = replace(
        own,
        outcomes=outcomes,
        incomplete=incomplete,
        discarded=discarded,
        evaluator=evaluator.on(part),
    )
    return from_model(statement, model, like=sample.system)


def _check_same_model(model: BoundModel, sample: BoundModel, first: int, shared: Bools) -> None:
    """The model's rows from `first` on are the sample's `shared` rows, and are treated alike."""
    for own, like in zip(model.outcomes, sample.outcomes, strict=True):
        same = len(model.rows) == first + shared.sum() and _names(own) == _names(like)
        pairs = zip(_numbers(model, own), _numbers(sample, like), strict=True) if same else ()
        if not same or not all(
            np.allclose(a[first:], b[shared], 1e-7, 1e-9 * np.nanmax(np.abs(b)), True)
            for a, b in pairs
        ):
            raise InputError(
                f"The partitions disagree about the levels, the values or the time steps of "
                f"'{own.name}'. Compute its expressions as columns, and make its factors and times "
                "categorical, with data.categorize()."
            )


def _names(outcome: BoundResponse) -> list[object]:
    levels = [each.levels for term in outcome.mean.design.terms for each in term.variables]
    return [outcome.success, *levels, *outcome.mean.names, *(z.name for z in outcome.components)]


def _numbers(model: BoundModel, outcome: BoundResponse) -> list[Floats]:
    given = [outcome.values, outcome.trials, outcome.mean.offset, model.weights]
    images = [z.matrix.times(np.nan_to_num(outcome.values)) for z in outcome.components]
    return [each for each in given if each is not None] + images
