"""A fit's values for each row, as Dask data frames that are not yet computed."""

from collections.abc import Callable
from typing import Any

import dask.dataframe as dd
import pandas as pd

from pymcglm._arrays import Floats
from pymcglm.moments.problem import Fitted
from pymcglm.partitioned.problem import OnWorkers


def lazy_by_row(fitted: Fitted, function: Callable[[Fitted], Floats]) -> Any:
    """Rows keep their index. After a shuffle, they come group by group."""
    names = [outcome.name for outcome in fitted.problem.model.outcomes]

    def as_frame(part: Fitted) -> pd.DataFrame:
        model = part.problem.model
        return pd.DataFrame(function(part).T, model.evaluator.frame.index[model.rows], names)

    shards = fitted.shards()
    assert isinstance(shards, OnWorkers)
    meta = pd.DataFrame(
        index=fitted.problem.statement.frame._meta.index, columns=names, dtype=float
    )
    return dd.from_delayed(list(shards.map(as_frame).tasks), meta=meta, verify_meta=False)
