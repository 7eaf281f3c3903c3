"""Values for each row, as Dask data frames that are not yet computed."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NoReturn

import dask.dataframe as dd
import numpy as np
import pandas as pd

from pymcglm._arrays import Floats
from pymcglm._errors import InputError
from pymcglm.inference.estimates import Estimates, Reference
from pymcglm.inference.prediction import predict
from pymcglm.moments.estimator.batched import BatchedModel
from pymcglm.partitioned.grouping import ORDER, ROOM
from pymcglm.partitioned.objects import lost_contents, restore
from pymcglm.partitioned.transforms import check_row_wise, copied
from pymcglm.partitioned.workers import OnWorkers

_INDEX = "(index)"


def lazy_by_row(
    batched: BatchedModel,
    shards: OnWorkers,
    shuffled: bool,
    function: Callable[[BatchedModel], Floats],
) -> Any:
    """The rows keep their index and their order."""
    names, data = [outcome.name for outcome in batched.model.outcomes], batched.statement.frame

    def as_frame(part: BatchedModel) -> pd.DataFrame:
        values, model = part.by_row(function), part.model
        if shuffled:
            values[ORDER] = model.evaluator.frame[ORDER].to_numpy()[model.rows]
        return values

    meta = pd.DataFrame(index=data._meta.index, columns=names, dtype=float)
    marked = meta.assign(**{ORDER: np.zeros(0, np.int64)}) if shuffled else meta
    values = dd.from_delayed(list(shards.map(as_frame).tasks), meta=marked, verify_meta=False)
    return _shuffled_back(values, data.npartitions, meta) if shuffled else values


def _shuffled_back(values: Any, count: int, meta: pd.DataFrame) -> Any:
    """The index may repeat, as between files, so only the order can match values to their rows."""
    name = meta.index.name
    values = values.map_partitions(lambda part: part.reset_index(names=_INDEX))
    divisions = [number * ROOM for number in range(count + 1)]
    values = values.set_index(ORDER, divisions=divisions, shuffle_method="tasks")
    return values.map_partitions(
        lambda part: part.set_index(_INDEX).rename_axis(name), meta=meta, clear_divisions=True
    )


def lazy_predictions(estimates: Estimates, data: Any, *options: Any) -> Any:
    """Each partition gets only what prediction needs, and none of the fit's own data."""
    _, interval, _, use_f = options
    if interval and use_f:
        raise InputError(
            "Intervals by t are not computed lazily. Use test='chisq', or a pandas frame."
        )
    fitted, means = estimates.evaluator, [mean.predictor for mean in estimates.means]
    nodes = [node for own in means for node in (*own.design.predictor.variables, *own.offsets)]
    check_row_wise(fitted, nodes)
    names = [name for node in nodes for name in fitted.columns(node) if name in data.columns]
    contents = lost_contents(data, list(dict.fromkeys(names)))
    empty = fitted.on(fitted.frame.iloc[:0].copy())
    reference = Reference("", lambda rows: (np.inf, 1.0))
    light = replace(estimates, evaluator=empty, total=lambda function: None, reference=reference)
    meta = predict(light, empty.frame, *options).set_axis(data._meta.index)

    def of_part(part: pd.DataFrame) -> pd.DataFrame:
        if not len(part):
            return meta
        # A user's function would get the text of a single row as a constant.
        rows = restore(part.iloc[[0, 0]] if len(part) == 1 else part, contents)
        evaluator = empty.on(rows)
        evaluator.states = copied(evaluator.states)
        check_row_wise(evaluator, nodes)
        return predict(replace(light, evaluator=evaluator), rows, *options).iloc[: len(part)]

    return data.map_partitions(of_part, meta=meta)


def refuse_lazy_rows(data: Any) -> NoReturn:
    raise InputError(
        "Only means and their intervals are predicted lazily. Give the rows to predict as a pandas "
        "frame, such as data.compute()."
    )
