"""Put each group of rows in one partition."""

import itertools
from collections.abc import Sequence
from typing import Any

import dask
import numpy as np
import pandas as pd

from pymcglm._errors import InputError, listing
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.syntax import Name
from pymcglm.moments.specification import Response
from pymcglm.structures.base import group_nodes
from pymcglm.structures.grouped import Heteroscedastic, Identity

ORDER = "(row order)"


def grouping_column(responses: Sequence[Response], columns: Evaluator) -> str | None:
    """A column that every block lies within; None if the rows are independent."""
    common: list[str] | None = None
    terms = [term for each in responses if each.structure for term in each.structure._summands()]
    for term in terms:
        if isinstance(term, Identity | Heteroscedastic):
            continue
        nodes = group_nodes(getattr(term, "group", getattr(term, "pair", None)), columns)
        own = [node.name for node in nodes if isinstance(node, Name)]
        if not own:
            raise InputError(
                f"{term!r} does not split into blocks by a column, so it cannot be fitted to Dask "
                "partitions. Fit it in memory, to data.compute()."
            )
        shared = own if common is None else [name for name in common if name in own]
        if not shared:
            raise InputError(
                f"The groups {listing([*(common or []), *own])} may cross, so the rows do not "
                "split "
                "into blocks for Dask. If they are nested, write the inner one as 'outer:inner'."
            )
        common = shared
    return common[0] if common else None


def keep_together(frame: Any, column: str | None) -> Any:
    """Shuffle, unless the partitions already hold separate ranges of the column."""
    if column is None or frame.npartitions == 1:
        return frame
    ranges = dask.compute(*(dask.delayed(_range)(part) for part in frame[column].to_delayed()))
    spans = sorted(span for span in ranges if span is not None)
    if all(before[1] < after[0] for before, after in itertools.pairwise(spans)):
        return frame
    meta = frame._meta.assign(**{ORDER: np.zeros(0, np.int64)})
    # A shuffle of plain tasks can be recomputed piece by piece when a worker is lost.
    shuffled = frame.map_partitions(_numbered, meta=meta).shuffle(column, shuffle_method="tasks")
    return shuffled.map_partitions(_in_order, meta=frame._meta)


def _range(values: pd.Series) -> tuple[Any, Any] | None:
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    present = values.dropna()
    return (present.min(), present.max()) if len(present) else None


def _numbered(part: pd.DataFrame, partition_info: Any = None) -> pd.DataFrame:
    return part.assign(**{ORDER: (partition_info["number"] << 40) + np.arange(len(part))})


def _in_order(part: pd.DataFrame) -> pd.DataFrame:
    """The order of the rows within a block is part of the model."""
    return part.sort_values(ORDER).drop(columns=ORDER)
