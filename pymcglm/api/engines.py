"""The one place that tells data in memory from a Dask frame."""

from collections.abc import Callable
from typing import Any, NamedTuple

from pymcglm.design.table import as_frame
from pymcglm.inference.prediction import predict
from pymcglm.moments.estimator.batched import BatchedModel, prepare
from pymcglm.moments.model.stated import StatedModel


class Engine(NamedTuple):
    own_copy: Callable[[Any], Any]
    prepare: Callable[[StatedModel], BatchedModel]
    predict: Callable[..., Any]


def engine_for(data: Any) -> Engine:
    if not (hasattr(data, "npartitions") and hasattr(data, "columns")):
        return Engine(as_frame, prepare, predict)
    from pymcglm.partitioned import batched, lazy  # these need Dask

    return Engine(lambda frame: frame, batched.prepare_partitioned, lazy.lazy_predictions)
