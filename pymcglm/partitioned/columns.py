"""Read some columns of a Dask table, so that each has in every partition its type in the whole."""

import contextlib
import functools
import graphlib
import itertools
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import pandas as pd
from pandas.api import types

from pymcglm._errors import InputError
from pymcglm.partitioned.objects import lost_contents, restore


@dataclass(frozen=True)
class _Seen:
    """What one partition holds in one column."""

    examples: pd.Series  # present values: one of each type, or every text that is wanted
    has_gaps: bool


def read_columns(
    frame: Any, names: Sequence[str], as_values: Collection[str]
) -> tuple[Any, dict[str, pd.Series]]:
    """The table, and for each column in `as_values` a few rows with all its levels.

    The other columns only name groups, whose texts may be too many to gather.
    """
    with _reading():
        contents = lost_contents(frame, names)
        frame = frame[list(names)]
        survey = dask.delayed(functools.partial(_survey, contents, as_values))
        surveys = dask.compute(*map(survey, frame.to_delayed()))
    examples = {name: _merge(name, [each[name] for each in surveys]) for name in names}
    dtypes = {name: values.dtype for name, values in examples.items()}
    meta = pd.DataFrame(index=frame._meta.index, columns=list(names)).astype(dtypes)
    cast = functools.partial(_cast, contents, dtypes)
    frame = frame.map_partitions(cast, meta=meta, enforce_metadata=False)
    return frame, {name: examples[name] for name in as_values}


@contextlib.contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise InputError(
            "The partitions could not be read with one type for each column. Give the types when "
            f"you read the data, as in read_csv(dtype=...). The cause: {error}"
        ) from error


def _survey(
    contents: dict[str, str], as_values: Collection[str], part: pd.DataFrame
) -> dict[str, _Seen]:
    seen = {}
    for name, column in restore(part, contents).items():
        present = column.dropna()
        content = types.infer_dtype(present)
        if content == "string" and name in as_values:
            examples = present.drop_duplicates()
        elif content.startswith("mixed"):
            examples = present[~present.map(type).duplicated().to_numpy()]
        else:
            examples = present.iloc[:1].copy()
        seen[str(name)] = _Seen(examples.reset_index(drop=True), len(present) < len(column))
    return seen


def _merge(name: str, seen: Sequence[_Seen]) -> pd.Series:
    """The examples of all the partitions, with the type that stacking them would give."""
    pieces = [each.examples for each in seen if len(each.examples)]
    if not pieces:
        return pd.Series([np.nan])
    if all(isinstance(piece.dtype, pd.CategoricalDtype) for piece in pieces):
        dtypes = [
            e.examples.dtype for e in seen if isinstance(e.examples.dtype, pd.CategoricalDtype)
        ]
        return _as_type(pieces[0], _all_categories(name, dtypes))
    whole = pd.concat(pieces, ignore_index=True).drop_duplicates().reset_index(drop=True)
    return whole.reindex(range(len(whole) + any(each.has_gaps for each in seen)))


def _all_categories(name: str, dtypes: Sequence[pd.CategoricalDtype]) -> pd.CategoricalDtype:
    """Every partition's categories, in the order that the partitions imply."""
    lists, ordered = [each.categories for each in dtypes], any(each.ordered for each in dtypes)
    if all(own.equals(lists[0]) for own in lists):
        return pd.CategoricalDtype(lists[0], ordered)
    lists = [own for own in lists if len(own)]
    levels = lists[0].append(lists[1:]).unique()
    ascending = all(own.is_monotonic_increasing for own in lists)
    if ascending and types.is_numeric_dtype(levels):
        levels = levels.sort_values()
    elif (implied := _only_order([levels.get_indexer(own) for own in lists])) is not None:
        levels = levels[implied]
    elif ordered:
        raise InputError(
            f"The partitions give '{name}' different ordered categories, which leave its order "
            "open or contradict each other. State it, with "
            f"data.astype({{{name!r}: pandas.CategoricalDtype([...], ordered=True)}})."
        )
    elif ascending:  # as astype("category") leaves them
        levels = levels.sort_values()
    return pd.CategoricalDtype(levels, ordered)


def _only_order(chains: Sequence[np.ndarray]) -> list[int] | None:
    """The order that agrees with every chain, if there is exactly one."""
    links = {pair for chain in chains for pair in itertools.pairwise(chain.tolist())}
    sorter = graphlib.TopologicalSorter[int]({code: () for own in chains for code in own.tolist()})
    for before, after in links:
        sorter.add(after, before)
    try:
        order = list(sorter.static_order())
    except graphlib.CycleError:
        return None
    return order if links.issuperset(itertools.pairwise(order)) else None


def _cast(contents: dict[str, str], dtypes: dict[str, Any], part: pd.DataFrame) -> pd.DataFrame:
    part = restore(part, contents)
    for name, dtype in dtypes.items():
        # Unordered categoricals compare equal whatever the order of their levels.
        if part[name].dtype != dtype or isinstance(dtype, pd.CategoricalDtype):
            part[name] = _as_type(part[name], dtype)
    return part


def _as_type(column: pd.Series, dtype: Any) -> pd.Series:
    if len(column) and column.isna().all():
        return pd.Series(None, column.index, dtype)
    if isinstance(column.dtype, pd.CategoricalDtype) and isinstance(dtype, pd.CategoricalDtype):
        return column.cat.set_categories(dtype.categories, bool(dtype.ordered))
    return column.astype(dtype)
