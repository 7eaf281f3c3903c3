"""The one place that tells data in memory from a Dask frame."""

from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from pymcglm.design.table import as_frame
from pymcglm.inference.prediction import predict
from pymcglm.moments.estimator.batched import BatchedModel, prepare
from pymcglm.moments.model.stated import StatedModel


class Engine(NamedTuple):
    own_copy: Callable[[Any], Any]
    prepare: Callable[[StatedModel], BatchedModel]
    predict: Callable[..., Any]
    in_memory: Callable[[Any], Any]  # new data, for a prediction that is not lazy


def engine_for(data: Any) -> Engine:
    lazy_frame = not isinstance(data, pd.DataFrame) and hasattr(data, "npartitions")
    if not (lazy_frame and hasattr(data, "columns")):
        return Engine(as_frame, prepare, predict, as_frame)
    from pymcglm.partitioned import batched, lazy  # these need Dask

    prediction = lazy.lazy_predictions, lazy.refuse_lazy_rows
    return Engine(lambda frame: frame, batched.prepare_partitioned, *prediction)
