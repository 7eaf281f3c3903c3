"""Put each group of rows in one partition, and check that it is there."""

import functools
import itertools
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymcglm._errors import InputError, listing
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.syntax import Name, Node, deparse
from pymcglm.design.values import Factor, as_numbers
from pymcglm.moments.model.stated import Response
from pymcglm.partitioned.transforms import Reader, labels
from pymcglm.partitioned.workers import OnWorkers
from pymcglm.structures.base import Structure
from pymcglm.structures.grouped import Heteroscedastic, Identity

# A row's place before a shuffle: its partition's number times ROOM, plus its position there.
ORDER, ROOM = "(row order)", 1 << 40
_BUCKET, _BUCKETS_PER_PARTITION = "(bucket)", 64

# Expressions whose values together name a group. With none, every row stands alone.
Key = tuple[Node, ...]


def grouped_terms(responses: Sequence[Response]) -> list[Structure]:
    terms = [term for each in responses if each.structure for term in each.structure._summands()]
    return [term for term in terms if not isinstance(term, Identity | Heteroscedastic)]


def block_key(responses: Sequence[Response], columns: Evaluator) -> Key:
    """What all the structures' groups share, so that every block lies within one of its values."""
    common: list[Node] = []
    for term in grouped_terms(responses):
        for own in term._groups(columns) or [[]]:
            if not own:
                raise InputError(
                    f"{term!r} does not split into blocks by a column, so it cannot be fitted to "
                    "Dask partitions. Fit it in memory, to data.compute()."
                )
            shared = [node for node in common or own if node in own]
            if not shared:
                raise InputError(
                    f"The groups {listing([deparse(node) for node in [*common, *own]])} may cross, "
                    "so the rows do not split into blocks for Dask. If they are nested, write "
                    "'outer/inner', or the inner one as 'outer:inner'."
                )
            common = shared
    return tuple(common)


def _key_values(node: Node, evaluator: Evaluator) -> pd.Series:
    if isinstance(node, Name) and node.name in evaluator.frame.columns:
        values = evaluator.frame[node.name]
        if isinstance(values.dtype, pd.CategoricalDtype):  # the same codes in every partition
            return values.cat.codes.astype(float).where(values.notna().to_numpy())
        return values
    value = evaluator.value(node)
    return pd.Series(labels(value) if isinstance(value, Factor) else as_numbers(value))


def hashes(key: Sequence[Node], evaluator: Evaluator) -> np.ndarray:
    """For each row, a number that is the same throughout its group, in any partition."""
    mixed = np.zeros(len(evaluator.frame), np.uint64)
    for node in key:
        codes, distinct = pd.factorize(_key_values(node, evaluator))
        values = np.asarray(distinct)
        if values.dtype.kind == "f":
            values = values + 0.0  # -0.0 is 0.0
        elif values.dtype == object and pd.api.types.infer_dtype(values) != "string":
            texts = [str(float(v) + 0 if isinstance(v, numbers.Real) else v) for v in values]
            values = np.array(texts, dtype=object)
        own = np.append(pd.util.hash_array(values), np.uint64(0))[codes]
        mixed = pd.util.hash_array(mixed ^ own)
    return mixed


@dataclass(frozen=True)
class Placement:
    """A reason why no group is split: the partitions hold separate ranges of a part of the key
    or, after a shuffle, separate buckets of its hashes."""

    key: Key
    buckets: int = 0

    def extent(self, evaluator: Evaluator, rows: Any = slice(None)) -> list[Any]:
        """What one partition holds."""
        if self.buckets:
            return pd.unique(hashes(self.key, evaluator)[rows] % self.buckets).tolist()
        return [_range(_key_values(node, evaluator).iloc[rows]) for node in self.key]

    def holds(self, extents: Sequence[list[Any]]) -> bool:
        if self.buckets:
            return len(set().union(*extents)) == sum(map(len, extents))
        extents = [extent for extent in extents if extent]
        return len(extents) < 2 or any(map(_are_separate, zip(*extents, strict=True)))


def _range(values: pd.Series) -> tuple[Any, ...] | None:
    """None if the values have no order."""
    present = values.dropna()
    try:
        return (present.min(), present.max()) if len(present) else ()
    except TypeError:
        return None


def _are_separate(ranges: Sequence[Any]) -> bool:
    try:
        spans = sorted(filter(len, ranges))
        return all(before[1] < after[0] for before, after in itertools.pairwise(spans))
    except TypeError:
        return False


def keep_together(
    frame: Any,
    key: Key,
    reader: Reader,
    leaders: Callable[[Evaluator], np.ndarray] | None = None,
) -> tuple[Any, Placement]:
    """Shuffle, unless no group is split. `leaders` gives each row the row that it must follow."""
    placement = Placement(key)
    if not key:
        return frame, placement
    # Of the whole frame: Dask cuts a selection of Parquet's columns in other places.
    parts = OnWorkers(frame.to_delayed())
    extents = parts.map(lambda part: placement.extent(reader.on(part)) if len(part) else [])
    if placement.holds(extents.gather()):
        return frame, placement
    shuffled = Placement(key, _BUCKETS_PER_PARTITION * len(parts.tasks))
    meta = frame._meta.assign(**dict.fromkeys([ORDER, _BUCKET], np.zeros(0, np.int64)))
    mark = functools.partial(_marked, shuffled, reader, leaders)
    frame = frame.map_partitions(_numbered, meta=meta.drop(columns=_BUCKET), enforce_metadata=False)
    frame = frame.map_partitions(mark, meta=meta, enforce_metadata=False)
    # A shuffle of plain tasks can be recomputed piece by piece when a worker is lost.
    frame = frame.shuffle(_BUCKET, shuffle_method="tasks")
    frame = frame.map_partitions(_in_order, meta=meta.drop(columns=_BUCKET), enforce_metadata=False)
    return frame, shuffled


def _numbered(part: pd.DataFrame, partition_info: Any = None) -> pd.DataFrame:
    if ORDER in part.columns:
        return part
    return part.assign(**{ORDER: partition_info["number"] * ROOM + np.arange(len(part))})


def _marked(
    placement: Placement,
    reader: Reader,
    leaders: Callable[[Evaluator], np.ndarray] | None,
    part: pd.DataFrame,
) -> pd.DataFrame:
    buckets = np.zeros(0, np.int64)
    if len(part):
        evaluator = reader.on(part)
        buckets = (hashes(placement.key, evaluator) % placement.buckets).astype(np.int64)
        buckets = buckets if leaders is None else buckets[leaders(evaluator)]
    return part.assign(**{_BUCKET: buckets})


def _in_order(part: pd.DataFrame) -> pd.DataFrame:
    """The order of the rows within a block is part of the model."""
    return part.iloc[np.argsort(part[ORDER].to_numpy())].drop(columns=_BUCKET)
